package packs

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"os"
	"slices"
)

const (
	// A pack is rewritten when more than one part in wasteShare of it is garbage. Members of a
	// bundle count alike, and those that change are the larger ones, so the true share is higher.
	wasteShare = 12
	// Packs below smallPack are merged when there are more than maxSmallPacks.
	smallPack     = 4 << 20
	maxSmallPacks = 16
)

// object is a record, or a member of one, that is needed.
type object struct {
	key Key
	at  location
}

// byPack lists objects by the id of their pack.
type byPack map[uint32][]object

// distinct puts the objects of one pack in its order, without repeats.
func distinct(objects []object) []object {
	slices.SortFunc(objects, func(a, b object) int {
		return cmp.Or(cmp.Compare(a.at.offset, b.at.offset), cmp.Compare(a.at.member, b.at.member))
	})
	return slices.Compact(objects)
}

func sizeOf(objects []object) (bytes int64) {
	for _, o := range objects {
		bytes += o.at.share()
	}
	return bytes
}

// compact removes the packs that are not worth keeping, having moved what is live
// in them. Empty ones go first, so that a full disk gains room for the rest.
func (s *Store) compact(packs []*pack, live byPack) error {
	var empty, wasteful, sound []*pack
	for _, p := range packs {
		live[p.id] = distinct(live[p.id])
		switch used := sizeOf(live[p.id]); {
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
	return s.rewrite(append(wasteful, s.smallPacksToMerge(sound)...), live)
}

// rewrite moves the given objects out of packs, and removes those a few at a time.
func (s *Store) rewrite(packs []*pack, objects byPack) error {
	var moved []*pack
	var size int64
	for i, p := range packs {
		if err := s.move(objects[p.id]); err != nil {
			return err
		}
		moved, size = append(moved, p), size+p.size
		if size >= s.fullPack() || i == len(packs)-1 {
			if err := s.Flush(); err != nil {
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
	for objects = distinct(objects); len(objects) > 0; {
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
	w.moving = true
	defer w.close()
	if _, err := io.CopyBuffer(w, s.Reader(o.key, o.at.size), buf); err != nil {
		return err
	}
	return w.commit()
}

// removePacks deletes packs that take no writes. Their rows stay in the indexes,
// unusable, until those are merged or purged.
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
		maps.DeleteFunc(s.recent, func(_ Key, at location) bool { return at.pack == p.id })
		maps.DeleteFunc(s.damaged, func(at location, _ struct{}) bool { return at.pack == p.id })
		s.mu.Unlock()
		suffix := openSuffix
		if p.sealed {
			suffix = packSuffix
		}
		err = errors.Join(err, p.file.Close(), os.Remove(s.path(p.id, suffix)))
	}
	return err
}

// smallPacksToMerge returns the small packs, if there are too many.
func (s *Store) smallPacksToMerge(packs []*pack) []*pack {
	if small := slices.DeleteFunc(slices.Clone(packs), func(p *pack) bool { return p.size >= min(smallPack, s.fullPack()/4) }); len(small) > maxSmallPacks {
		return small
	}
	return nil
}

// mergeSmall merges small packs with all that they hold, needed or not.
func (s *Store) mergeSmall(packs []*pack) error {
	if packs = s.smallPacksToMerge(packs); packs == nil {
		return nil
	}
	held := byPack{}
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
				if newest, _ := s.locate(Key(row)); newest == at {
					held[at.pack] = append(objects, object{Key(row), at})
				}
			}
		}
	}
	s.mu.RUnlock()
	return s.rewrite(packs, held)
}
