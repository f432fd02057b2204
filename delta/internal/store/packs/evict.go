package packs

import (
	"context"
	"errors"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
)

// Eviction goes a pack at a time, so a bounded store's packs are small. What must stay is
// first moved to another pack.

// lossFile marks a store from which a complete generation may have lost objects.
const lossFile = "deltapack.evicts"

// User is an open generation, or one that is being built. Its functions are called during
// an eviction, so they may read and flush the store, but not write to it.
type User struct {
	// Dir is the generation's.
	Dir string
	// Spare visits what must stay beside its pins. With pinned, those are in force. It is
	// nil for a user that could not fetch an object again, and so allows no eviction at all.
	Spare func(pinned bool, visit func(Key))
	// Evicted, if set, hears that objects have gone, by eviction or in a sweep.
	Evicted func()
}

// Attach adds a user. No eviction that does not know of it outlasts the call.
func (s *Store) Attach(u *User) (detach func()) {
	s.quota.Pause(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.users[u] = struct{}{}
	})
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.users, u)
	}
}

func (s *Store) attached() []*User {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Keys(s.users))
}

// Pin is [quota.Quota.Pin] for objects, which will add the missing bytes once they are fetched.
// Their keys are saved back to back.
func (s *Store) Pin(ctx context.Context, generationDir string, keys []Key, missing int64) error {
	return s.quota.Pin(ctx, generationDir, func(pins []byte) ([]byte, int64) {
		known := keySet{}
		known.addPins(pins)
		for _, k := range keys {
			if _, ok := known[k]; !ok {
				known[k], pins = struct{}{}, append(pins, k[:]...)
			}
		}
		return pins, missing
	})
}

type keySet map[Key]struct{}

func (set keySet) add(k Key) { set[k] = struct{}{} }

func (set keySet) addPins(pins []byte) {
	for ; len(pins) >= keySize; pins = pins[keySize:] {
		set.add(Key(pins))
	}
}

// HasLost reports whether this process or an earlier one has evicted anything, or swept
// below a lost node. A generation that says that it is complete has to be checked then.
func (s *Store) HasLost() bool {
	_, err := os.Lstat(filepath.Join(s.dir, lossFile))
	return err == nil
}

// markLoss goes before the loss. If a full disk fails it, the next one makes the mark.
func (s *Store) markLoss() { _ = os.WriteFile(filepath.Join(s.dir, lossFile), nil, filePerm) }

// NoteIncomplete tells the store's owner that a generation which was complete has lost content.
func (s *Store) NoteIncomplete(generationDir string) {
	if s.incomplete != nil {
		s.incomplete(generationDir)
	}
}

// fullPack is the size at which a pack takes no more objects.
func (s *Store) fullPack() int64 { return min(packLimit, s.quota.Unit()) }

// use returns a pack that is about to be read. It needs the lock.
func (s *Store) use(id uint32) *pack {
	p := s.packs[id]
	if p != nil && s.quota != nil {
		p.lastRead.Store(time.Now().UnixNano())
	}
	return p
}

// locateAll needs the lock.
func (s *Store) locateAll(keys keySet) byPack {
	objects := byPack{}
	for k := range keys {
		if at, ok := s.locate(k); ok {
			objects[at.pack] = append(objects[at.pack], object{k, at})
		}
	}
	return objects
}

// Victims implements [quota.Holder]. A pack counts with its rows in the indexes, which for
// tiny objects take more room than the pack does.
func (s *Store) Victims(pins quota.Pins) (victims []quota.Victim) {
	spared := keySet{}
	for _, u := range s.attached() {
		if u.Spare == nil {
			return nil
		}
		saved, pinned := pins[u.Dir]
		spared.addPins(saved)
		u.Spare(pinned, spared.add)
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	rows := map[uint32]int64{}
	for _, x := range s.indexes {
		var dead int64
		for id, bytes := range x.bytesByPack() {
			if rows[id] += bytes; s.packs[id] == nil {
				dead += bytes
			}
		}
		if dead > 0 {
			victims = append(victims, s.deadRows(x, dead))
		}
	}
	staying := s.locateAll(spared)
	for id, p := range s.packs {
		// Moving what stays must be worth while, and need little room.
		const leastGain = 8
		moved := sizeOf(staying[id])
		freed := p.size - moved + max(rows[id]-int64(len(staying[id])*rowSize), 0)
		if s.inWritersHands(p) || freed <= moved/leastGain || moved > max(2*s.fullPack(), freed/2) {
			continue
		}
		victim := quota.Victim{LastUse: p.lastRead.Load(), Bytes: freed, Evict: func() error { return s.evict(p, spared) }}
		if info, err := p.file.Stat(); err == nil {
			victim.LastUse = max(victim.LastUse, info.ModTime().UnixNano())
		}
		victims = append(victims, victim)
	}
	return victims
}

// deadRows offers the rows of an index whose packs are gone. They go before any content,
// unless they are too few to be worth writing the index again.
func (s *Store) deadRows(x *index, bytes int64) quota.Victim {
	const leastShare = 8
	size := int64(len(x.rows()))
	victim := quota.Victim{Bytes: bytes, Evict: func() error { return s.purge(x, bytes == size) }}
	if bytes < size/leastShare {
		victim.LastUse = math.MaxInt64
	}
	return victim
}

// inWritersHands needs the lock.
func (s *Store) inWritersHands(p *pack) bool {
	return !p.sealed && !slices.Contains(s.idle, p) && !slices.Contains(s.unwritable, p)
}

var errBusy = errors.New("in use")

func (s *Store) evict(p *pack, spared keySet) error {
	s.mu.Lock()
	busy := s.inWritersHands(p)
	if i := slices.Index(s.idle, p); i >= 0 {
		s.idle, s.unwritable = slices.Delete(s.idle, i, i+1), append(s.unwritable, p)
	}
	s.mu.Unlock()
	if busy {
		return errBusy
	}
	s.markLoss()
	s.mu.RLock()
	staying := s.locateAll(spared) // The pack may have gained some since it was offered.
	s.mu.RUnlock()
	var err error
	if len(staying[p.id]) > 0 {
		err = s.rewrite([]*pack{p}, staying)
	} else {
		err = s.removePacks([]*pack{p})
	}
	s.announceLoss()
	return err
}

func (s *Store) announceLoss() {
	s.changes.Add(1)
	for _, u := range s.attached() {
		if u.Evicted != nil {
			u.Evicted()
		}
	}
}
