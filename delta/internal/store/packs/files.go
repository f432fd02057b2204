package packs

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/semaphore"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/base/durable"
)

const (
	filePerm = 0o600
	dirPerm  = 0o700

	// A pack is open until an index covers all of it.
	openSuffix  = ".open"
	packSuffix  = ".pack"
	indexSuffix = ".index"

	// These bound the work of recovery, and the memory for objects in no index.
	packLimit   = 64 << 20
	recentLimit = 1 << 16
)

func (s *Store) path(id uint32, suffix string) string {
	return filepath.Join(s.dir, fmt.Sprintf("%08x%s", id, suffix))
}

// Open opens or creates a store, and recovers what a killed process wrote.
// It needs no free space. incomplete, if set, hears of each [Store.NoteIncomplete].
func Open(dir string, q *quota.Quota, incomplete func(generationDir string)) (*Store, error) {
	if err := os.MkdirAll(filepath.Join(dir, partsDir), dirPerm); err != nil {
		return nil, err
	}
	durable.RemoveLeftovers(dir)
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		dir: dir, quota: q, incomplete: incomplete, writing: semaphore.NewWeighted(q.MaxObject()), maxWriting: q.MaxObject(), sources: map[string]RootSource{},
		packs: map[uint32]*pack{}, recent: map[Key]location{}, damaged: map[location]struct{}{}, users: map[*User]struct{}{},
	}
	for _, entry := range entries {
		if err := s.load(entry.Name()); err != nil {
			s.release()
			return nil, err
		}
	}
	s.account.path, s.account.newStore = filepath.Join(dir, accountFile), len(s.packs) == 0
	for kind, source := range registered {
		s.sources[kind] = source(s)
	}
	q.Add(s)
	return s, nil
}

// load takes in one file of the store. Names come in order.
func (s *Store) load(name string) error {
	suffix := filepath.Ext(name)
	number, err := strconv.ParseUint(strings.TrimSuffix(name, suffix), 16, 32)
	if err != nil {
		return nil
	}
	id := uint32(number)
	s.nextID = max(s.nextID, id+1)
	switch suffix {
	case indexSuffix:
		x, err := openIndex(s.path(id, suffix))
		if err != nil {
			return err
		}
		s.indexes = slices.Insert(s.indexes, 0, x)
	case packSuffix, openSuffix:
		file, err := os.Open(s.path(id, suffix))
		if err != nil {
			return err
		}
		p := &pack{id: id, file: file, sealed: suffix == packSuffix}
		s.packs[id] = p
		info, err := file.Stat()
		if err != nil {
			return err
		}
		if p.size = info.Size(); !p.sealed {
			p.scanObjects(p.size, func(k Key, at location) {
				if s.recent[k] = at; at.members == 0 {
					s.ExpectGarbage() // A killed process has not saved its account.
				}
			})
			s.unwritable = append(s.unwritable, p)
		}
	}
	return nil
}

// takePack gives a writer a pack of its own to append to.
func (s *Store) takePack() (*pack, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := len(s.idle) - 1; last >= 0 {
		p := s.idle[last]
		s.idle = s.idle[:last]
		return p, nil
	}
	id := s.nextID
	s.nextID++
	file, err := os.OpenFile(s.path(id, openSuffix), os.O_RDWR|os.O_CREATE|os.O_EXCL, filePerm)
	if err != nil {
		return nil, err
	}
	s.packs[id] = &pack{id: id, file: file}
	return s.packs[id], nil
}

func (s *Store) returnPack(p *pack) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idle = append(s.idle, p)
}

// addRecord takes back a pack to which an object was appended.
func (s *Store) addRecord(p *pack, k Key, size int64, members []Key) error {
	s.mu.Lock()
	at := location{pack: p.id, offset: p.size, size: size}
	for i, member := range members {
		s.recent[member] = at.ofMember(i, len(members))
	}
	if members == nil {
		s.recent[k] = at
	}
	s.changes.Add(1)
	p.size += RecordSize(size)
	full := p.size >= s.fullPack()
	if full {
		s.unwritable = append(s.unwritable, p)
	} else {
		s.idle = append(s.idle, p)
	}
	due := full || len(s.recent) >= recentLimit
	s.mu.Unlock()
	if !due || !s.maintenance.TryLock() {
		return nil
	}
	defer s.maintenance.Unlock()
	return s.checkpoint()
}

// Flush makes all that was put durable, and seals the packs that no writer holds.
func (s *Store) Flush() error {
	s.maintenance.Lock()
	defer s.maintenance.Unlock()
	s.mu.Lock()
	s.unwritable, s.idle = append(s.unwritable, s.idle...), nil
	s.mu.Unlock()
	return s.checkpoint()
}

// checkpoint syncs the open packs, then indexes their objects, then seals those
// that take no more writes. It needs the maintenance lock, as replaceIndexes does.
func (s *Store) checkpoint() error {
	s.mu.RLock()
	objects, finished := maps.Clone(s.recent), slices.Clone(s.unwritable)
	open := slices.DeleteFunc(slices.Collect(maps.Values(s.packs)), func(p *pack) bool { return p.sealed })
	s.mu.RUnlock()
	if len(objects) > 0 {
		for _, p := range open {
			if err := p.file.Sync(); err != nil {
				return err
			}
		}
		// Merging only indexes of like size keeps them few, and a small update cheap. A merge
		// needs room for its result, of which a bounded cache has little.
		rows, merged := newTable(objects), 0
		for size := len(rows); merged < len(s.indexes); merged++ {
			x := s.indexes[merged]
			if len(x.rows()) > 2*size || int64(size+len(x.rows())) > s.quota.MaxObject()/2 || !x.intact() {
				break
			}
			size += len(x.rows())
		}
		tables := []table{rows}
		for _, x := range s.indexes[:merged] {
			tables = append(tables, x.rows())
		}
		if err := s.replaceIndexes(merged, tables); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.recent, func(k Key, at location) bool { return objects[k] == at })
	for _, p := range finished {
		if err := os.Rename(s.path(p.id, openSuffix), s.path(p.id, packSuffix)); err != nil {
			return err
		}
		p.sealed, s.unwritable = true, s.unwritable[1:]
	}
	return nil
}

// replaceIndexes puts one index of the tables in place of the newest count.
func (s *Store) replaceIndexes(count int, tables []table) error {
	s.mu.Lock()
	id := s.nextID
	s.nextID++
	s.mu.Unlock()
	x, err := s.writeIndex(s.path(id, indexSuffix), tables)
	if err != nil {
		return err
	}
	for _, old := range s.spliceIndexes(0, count, x) {
		err = errors.Join(err, os.Remove(old.path))
	}
	return err
}

// spliceIndexes closes and returns some indexes, having put others in their place.
func (s *Store) spliceIndexes(from, to int, others ...*index) []*index {
	s.mu.Lock()
	old := s.indexes[from:to]
	s.indexes = slices.Concat(s.indexes[:from], others, s.indexes[to:])
	s.mu.Unlock()
	for _, x := range old {
		x.close()
	}
	return old
}

// purge writes an index again without its unusable rows, or with all, removes it.
func (s *Store) purge(x *index, all bool) error {
	s.maintenance.Lock()
	defer s.maintenance.Unlock()
	i := slices.Index(s.indexes, x)
	switch {
	case i < 0: // It has been merged.
		return nil
	case !x.intact():
		return s.heal()
	case all:
		s.spliceIndexes(i, i+1)
		return os.Remove(x.path)
	}
	purged, err := s.writeIndex(x.path, []table{x.rows()})
	if err == nil {
		s.spliceIndexes(i, i+1, purged)
	}
	return err
}

// Heal rebuilds the indexes from the packs if one is damaged or all are gone.
func (s *Store) Heal() error {
	s.maintenance.Lock()
	defer s.maintenance.Unlock()
	return s.heal()
}

func (s *Store) heal() error {
	sizes, lost := map[*pack]int64{}, false
	s.mu.RLock()
	for _, p := range s.packs {
		sizes[p], lost = p.size, lost || len(s.indexes) == 0 && p.sealed && p.size > 0
	}
	s.mu.RUnlock()
	if !lost && !slices.ContainsFunc(s.indexes, func(x *index) bool { return !x.intact() }) {
		return nil
	}
	objects := map[Key]location{}
	for p, size := range sizes {
		p.scanObjects(size, func(k Key, at location) { objects[k] = at })
	}
	defer s.changes.Add(1)
	return s.replaceIndexes(len(s.indexes), []table{newTable(objects)})
}

// Close makes all that was put durable. Every image must be closed first.
func (s *Store) Close() error {
	defer s.release()
	if s.account.unsaved.Load() > 0 {
		_ = s.account.update(func(*ledger) {}) // It is only an estimate.
	}
	return s.Flush()
}

func (s *Store) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.packs {
		_ = p.file.Close()
	}
	for _, x := range s.indexes {
		x.close()
	}
	s.indexes = nil
	clear(s.packs)
}
