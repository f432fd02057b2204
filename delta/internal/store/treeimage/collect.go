package treeimage

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
)

const (
	// A pack is rewritten when more than one part in wasteShare of it is garbage.
	wasteShare = 4
	// Garbage is looked for when it may be one part in suspectShare of the store.
	suspectShare = 16
	// Packs below smallPack are merged when there are more than maxSmallPacks.
	smallPack     = 4 << 20
	maxSmallPacks = 16
)

// object is a record that some generation needs.
type object struct {
	key key
	at  location
}

func inPackOrder(a, b object) int {
	return cmp.Or(cmp.Compare(a.at.offset, b.at.offset), cmp.Compare(a.at.member, b.at.member))
}

// Collect implements [format.Store]. It spares what open images need too.
// Directories without a manifest belong to other kinds of image.
func (s *Store) Collect(generationDirs []string) error {
	var roots []record
	var lodged []string
	for _, dir := range generationDirs {
		if _, err := os.Lstat(filepath.Join(dir, TenantManifest)); err == nil {
			lodged = append(lodged, dir)
		}
		m, err := readManifest(dir)
		if err == nil {
			roots = append(roots, m.root)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	s.forgetMetadata()
	if err := s.healIndexes(); err != nil {
		return err
	}
	// A full disk fails this, and still needs its garbage removed.
	if s.flush() != nil {
		s.markDue.Store(true)
	}
	// Packs that take writes may gain what is fetched after the mark has passed it.
	s.mu.RLock()
	finished := slices.DeleteFunc(slices.Collect(maps.Values(s.packs)), func(p *pack) bool {
		return !p.sealed && !slices.Contains(s.unwritable, p)
	})
	for img := range s.images {
		roots = append(roots, img.manifest.root)
	}
	tenant := s.tenant
	s.mu.RUnlock()
	s.noteDropped(roots)
	var size int64
	for _, p := range finished {
		size += p.size
	}
	// A tenant keeps count from one process to the next; for trees the first count is a walk.
	suspect, due := s.suspect.Load(), !s.marked && (tenant == nil || len(roots) > 0)
	if tenant != nil {
		suspect += min(tenant.Dropped(lodged), size)
	} else if len(lodged) > 0 {
		return s.mergeSmall(finished)
	}
	if !s.markDue.Swap(false) && !due && suspect < size/suspectShare {
		return s.mergeSmall(finished)
	}
	s.marked = true
	live, err := s.mark(roots, tenant, lodged)
	if err == nil {
		s.removeParts(live.absent)
		err = s.compact(finished, live)
	}
	if s.suspect.Store(0); err != nil {
		s.markDue.Store(true)
	}
	return err
}

// noteDropped counts as suspect what each tree that has gone does not share with
// the nearest one that stays.
func (s *Store) noteDropped(roots []record) {
	for _, dropped := range s.roots {
		if slices.ContainsFunc(roots, func(r record) bool { return r.listing == dropped.listing }) {
			continue
		}
		least := int64(math.MaxInt64)
		for _, kept := range roots {
			var size int64
			err := s.walk(context.Background(), "", &dropped, &kept, func(_ string, r *record) (bool, error) {
				size += r.content.Size + 2*(r.listing.size+r.blocks.size)
				return size < least, nil
			})
			if err == nil {
				least = min(least, size)
			}
		}
		if least == math.MaxInt64 {
			s.markDue.Store(true)
		} else {
			s.suspect.Add(least)
		}
	}
	slices.SortFunc(roots, func(a, b record) int { return bytes.Compare(a.listing.key[:], b.listing.key[:]) })
	s.roots = slices.CompactFunc(slices.Clone(roots), func(a, b record) bool { return a.listing == b.listing })
}

// marks is what a set of trees needs.
type marks struct {
	// byPack lists the objects that are here, in order of offset.
	byPack map[uint32][]object
	// absent holds the content that is in no pack, but may be here in part.
	absent map[key]struct{}
}

func (s *Store) mark(roots []record, tenant Tenant, lodged []string) (marks, error) {
	live := marks{byPack: map[uint32][]object{}, absent: map[key]struct{}{}}
	keep := func(k key) bool {
		s.mu.RLock()
		defer s.mu.RUnlock()
		at, ok := s.locate(k)
		if ok {
			live.byPack[at.pack] = append(live.byPack[at.pack], object{k, at})
		}
		return ok
	}
	seen := map[key]struct{}{}
	visit := func(_ string, r *record) (bool, error) {
		if r.content.Size > 0 && !keep(r.content.key()) && (r.blocks.size > 0 || r.content.Size >= resumeSize) {
			live.absent[r.content.key()] = struct{}{}
		}
		m := cmp.Or(r.listing, r.blocks)
		if _, shared := seen[m.key]; shared || m.size == 0 {
			return false, nil
		}
		seen[m.key] = struct{}{}
		for _, k := range m.copies() {
			keep(k)
		}
		return true, nil
	}
	for _, root := range roots {
		if err := s.walk(context.Background(), "", &root, &record{}, visit); err != nil {
			return live, err
		}
	}
	if tenant != nil {
		if err := tenant.Mark(lodged, func(k Key) { keep(k) }); err != nil {
			return live, err
		}
	}
	for id, objects := range live.byPack {
		slices.SortFunc(objects, inPackOrder)
		live.byPack[id] = slices.Compact(objects)
	}
	return live, nil
}
