package treeimage

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
)

const (
	// A pack is rewritten when more than one part in wasteShare of it is garbage.
	wasteShare = 4
	// Packs below smallPack are merged when there are more than maxSmallPacks.
	smallPack     = 4 << 20
	maxSmallPacks = 16
)

// object is a record that some generation needs.
type object struct {
	key key
	at  location
}

// Collect implements [format.Store]. It spares what open images need too.
// Directories without a manifest belong to other kinds of image.
func (s *Store) Collect(generationDirs []string) error {
	var roots []record
	for _, dir := range generationDirs {
		m, err := readManifest(dir)
		if err == nil {
			roots = append(roots, m.root)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := s.healIndexes(); err != nil {
		return err
	}
	// A full disk fails this, and still needs its garbage removed.
	_ = s.flush()
	// Packs that take writes may gain what is fetched after the mark has passed it.
	s.mu.RLock()
	finished := slices.DeleteFunc(slices.Collect(maps.Values(s.packs)), func(p *pack) bool {
		return !p.sealed && !slices.Contains(s.unwritable, p)
	})
	for img := range s.images {
		roots = append(roots, img.manifest.root)
	}
	s.mu.RUnlock()
	live, err := s.mark(roots)
	if err != nil {
		return err
	}
	s.removeParts(live.absent)
	return s.compact(finished, live)
}

// marks is what a set of trees needs.
type marks struct {
	// byPack lists the objects that are here, in order of offset.
	byPack map[uint32][]object
	// absent holds the content that is in no pack, but may be here in part.
	absent map[key]struct{}
}

func (s *Store) mark(roots []record) (marks, error) {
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
		if err := s.walk(context.Background(), "", &root, visit); err != nil {
			return live, err
		}
	}
	for id, objects := range live.byPack {
		slices.SortFunc(objects, func(a, b object) int { return cmp.Compare(a.at.offset, b.at.offset) })
		live.byPack[id] = slices.Compact(objects)
	}
	return live, nil
}

// compact removes the packs that are not worth keeping, having moved what is live
// in them. Empty ones go first, so that a full disk gains room for the rest.
func (s *Store) compact(packs []*pack, live marks) error {
	var empty, wasteful, small []*pack
	for _, p := range packs {
		var used int64
		for _, o := range live.byPack[p.id] {
			used += recordSize(o.at.size)
		}
		switch {
		case used == 0:
			empty = append(empty, p)
		case (p.size-used)*wasteShare > p.size:
			wasteful = append(wasteful, p)
		case p.size < smallPack:
			small = append(small, p)
		}
	}
	if len(small) > maxSmallPacks {
		wasteful = append(wasteful, small...)
	}
	if err := s.removePacks(empty); err != nil {
		return err
	}
	var moved []*pack
	var size int64
	for i, p := range wasteful {
		if err := s.move(live.byPack[p.id]); err != nil {
			return err
		}
		moved, size = append(moved, p), size+p.size
		if size >= packLimit || i == len(wasteful)-1 {
			if err := s.flush(); err != nil {
				return err
			}
			if err := s.removePacks(moved); err != nil {
				return err
			}
			moved, size = nil, 0
		}
	}
	return nil
}

// move copies objects to the open packs. Damaged ones are left behind.
func (s *Store) move(objects []object) error {
	buf := make([]byte, batchChunks*chunkSize)
	for _, o := range objects {
		w := s.newRecord(o.key, o.at.size)
		_, err := io.CopyBuffer(w, io.NewSectionReader(objectReader{s, o.key, o.at.size}, 0, o.at.size), buf)
		if err == nil {
			err = w.commit()
		}
		w.close()
		if err != nil && !errors.Is(err, ErrMissing) {
			return err
		}
	}
	return nil
}

// removePacks deletes packs that take no writes. Their rows stay in the indexes,
// unusable, until those are next merged.
func (s *Store) removePacks(packs []*pack) (err error) {
	s.maintenance.Lock()
	defer s.maintenance.Unlock()
	for _, p := range packs {
		s.mu.Lock()
		delete(s.packs, p.id)
		s.unwritable = slices.DeleteFunc(s.unwritable, func(other *pack) bool { return other == p })
		maps.DeleteFunc(s.recent, func(_ key, at location) bool { return at.pack == p.id })
		maps.DeleteFunc(s.rotten, func(at location, _ struct{}) bool { return at.pack == p.id })
		s.mu.Unlock()
		suffix := openSuffix
		if p.sealed {
			suffix = packSuffix
		}
		err = errors.Join(err, p.file.Close(), os.Remove(s.path(p.id, suffix)))
	}
	return err
}
