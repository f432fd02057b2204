package treeimage

import (
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot"
)

// keptFile, in a generation's directory, is the keys of what was prefetched into a
// bounded cache, back to back.
const keptFile = "kept"

// Keep spares objects from eviction while the generation in a directory is the current
// one. Call it before fetching them, with the bytes that they will add. It fails if
// that would leave readers too little room, and does nothing in an unbounded cache.
func (s *Store) Keep(ctx context.Context, generationDir string, keys []Key, missing int64) error {
	if !s.quota.Evicts() {
		return nil
	}
	s.keeping.Lock()
	defer s.keeping.Unlock()
	before := readKept(generationDir)
	after := maps.Clone(before)
	for _, k := range keys {
		after[k] = struct{}{}
	}
	if err := s.saveKept(generationDir, after); err != nil {
		return err
	}
	if err := s.quota.CheckKept(ctx, missing); err != nil {
		return errors.Join(err, s.saveKept(generationDir, before))
	}
	return nil
}

func readKept(generationDir string) map[key]struct{} {
	data, _ := os.ReadFile(filepath.Join(generationDir, keptFile))
	kept := make(map[key]struct{}, len(data)/keySize)
	for ; len(data) >= keySize; data = data[keySize:] {
		kept[key(data)] = struct{}{}
	}
	return kept
}

func (s *Store) saveKept(generationDir string, kept map[key]struct{}) error {
	data := make([]byte, 0, len(kept)*keySize)
	for k := range kept {
		data = append(data, k[:]...)
	}
	err := durable.WriteFile(filepath.Join(generationDir, keptFile), data, filePerm)
	s.sparing.Lock()
	defer s.sparing.Unlock()
	s.kept = nil
	return err
}

// keptBy needs the sparing lock.
func (s *Store) keptBy(generationDir string) map[key]struct{} {
	if s.kept == nil || s.keptDir != generationDir {
		s.kept, s.keptDir = readKept(generationDir), generationDir
	}
	return s.kept
}

// Keep is [Store.Keep] for all that lies at or below the paths. Prefetch does it itself.
func (img *Image) Keep(ctx context.Context, paths []string) error {
	if !img.store.quota.Evicts() {
		return nil
	}
	wanted, missing := map[key]struct{}{}, int64(0)
	visit := func(_ string, r *record) (bool, error) {
		if _, seen := wanted[r.content.key()]; !seen && r.content.Size > 0 {
			wanted[r.content.key()] = struct{}{}
			if !img.store.Has(r.content) {
				missing += recordSize(r.content.Size)
			}
		}
		return true, nil
	}
	for _, path := range paths {
		node, err := snapshot.Resolve(img, path)
		if err != nil {
			return err
		}
		if err := img.walkEveryName(ctx, node, visit); err != nil {
			return err
		}
	}
	return img.store.Keep(ctx, img.dir, slices.Collect(maps.Keys(wanted)), missing)
}
