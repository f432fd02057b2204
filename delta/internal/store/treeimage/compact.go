package treeimage

import (
	"errors"
	"io"
	"maps"
	"os"
	"slices"
)

// compact removes the packs that are not worth keeping, having moved what is live
// in them. Empty ones go first, so that a full disk gains room for the rest.
func (s *Store) compact(packs []*pack, live marks) error {
	var empty, wasteful, sound []*pack
	for _, p := range packs {
		var used int64
		for _, o := range live.byPack[p.id] {
			used += o.at.share()
		}
		switch {
		case used == 0:
			empty = append(empty, p)
		case (p.size-used)*wasteShare > p.size:
			wasteful = append(wasteful, p)
		default:
			sound = append(sound, p)
		}
	}
	if err := s.removePacks(empty); err != nil {
		return err
	}
	return s.rewrite(append(wasteful, s.crowd(sound)...), live.byPack)
}

// rewrite moves the given objects out of packs, and removes those a few at a time.
func (s *Store) rewrite(packs []*pack, objects map[uint32][]object) error {
	var moved []*pack
	var size int64
	for i, p := range packs {
		if err := s.move(objects[p.id]); err != nil {
			return err
		}
		moved, size = append(moved, p), size+p.size
		if size >= s.fullPack() || i == len(packs)-1 {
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
	var bundle []byte
	slices.SortFunc(objects, inPackOrder)
	for objects = slices.Compact(objects); len(objects) > 0; {
		count := 1
		for count < len(objects) && objects[count].at.offset == objects[0].at.offset {
			count++
		}
		var err error
		if objects[0].at.members > 0 {
			err = s.moveMembers(objects[:count], &bundle)
		} else {
			err = s.moveObject(objects[0], buf)
		}
		if err != nil && !errors.Is(err, ErrMissing) {
			return err
		}
		objects = objects[count:]
	}
	return nil
}

func (s *Store) moveObject(o object, buf []byte) error {
	w := s.newRecord(o.key, o.at.size)
	w.quota = nil
	defer w.close()
	if _, err := io.CopyBuffer(w, io.NewSectionReader(objectReader{s, o.key, o.at.size}, 0, o.at.size), buf); err != nil {
		return err
	}
	return w.commit()
}

// removePacks deletes packs that take no writes. Their rows stay in the indexes,
// unusable, until those are next merged.
func (s *Store) removePacks(packs []*pack) (err error) {
	s.maintenance.Lock()
	defer s.maintenance.Unlock()
	for _, p := range packs {
		s.mu.Lock()
		if s.packs[p.id] == nil { // Evicted and collected at once.
			s.mu.Unlock()
			continue
		}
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

// crowd returns the small packs, if there are too many.
func (s *Store) crowd(packs []*pack) []*pack {
	if small := slices.DeleteFunc(slices.Clone(packs), func(p *pack) bool { return p.size >= min(smallPack, s.fullPack()/4) }); len(small) > maxSmallPacks {
		return small
	}
	return nil
}

// mergeSmall merges small packs with all that they hold, needed or not.
func (s *Store) mergeSmall(packs []*pack) error {
	if packs = s.crowd(packs); packs == nil {
		return nil
	}
	held := map[uint32][]object{}
	for _, p := range packs {
		held[p.id] = nil
	}
	s.mu.RLock()
	tables := []table{newTable(s.recent)}
	for _, x := range s.indexes {
		tables = append(tables, x.rows())
	}
	for _, row := range tables {
		for ; len(row) > 0; row = row[rowSize:] {
			at := row.location()
			if objects, small := held[at.pack]; small {
				if newest, _ := s.locate(key(row)); newest == at {
					held[at.pack] = append(objects, object{key(row), at})
				}
			}
		}
	}
	s.mu.RUnlock()
	defer s.suspect.Store(s.suspect.Load()) // moving makes no garbage
	return s.rewrite(packs, held)
}
