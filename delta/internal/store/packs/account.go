package packs

import (
	"bytes"
	"encoding/gob"
	"errors"
	"io/fs"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	accountFile = "roots"
	// unknownGarbage is enough to have any store look for it.
	unknownGarbage = math.MaxInt64 / 4
)

// ledger is the content of accountFile.
type ledger struct {
	// Garbage estimates the bytes that have become garbage since the last sweep.
	Garbage int64
	// Roots are the trees that objects were stored for, and that have not been counted as gone.
	Roots roots
}

// account lets a process tell how much garbage the store may hold without walking whole
// trees. Its file is safe to lose: the next collection is then a full one.
type account struct {
	path string
	// newStore says that a missing file is no loss.
	newStore bool
	// unsaved is garbage that the file does not count yet. Each object without a noted root
	// counts as it is written, since it may be a step on the way that no tree needs.
	unsaved atomic.Int64
	mu      sync.Mutex
}

// update saves what change does.
func (a *account) update(change func(*ledger)) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	var l ledger
	data, err := os.ReadFile(a.path)
	lost := !a.newStore || !errors.Is(err, fs.ErrNotExist)
	if gob.NewDecoder(bytes.NewReader(data)).Decode(&l) != nil && lost || l.Garbage < 0 {
		l = ledger{Garbage: unknownGarbage}
	}
	l.Garbage = min(l.Garbage, unknownGarbage) + a.unsaved.Swap(0)
	change(&l)
	var changed bytes.Buffer
	if err := gob.NewEncoder(&changed).Encode(l); err != nil || bytes.Equal(data, changed.Bytes()) {
		return err
	}
	if err = os.WriteFile(a.path, changed.Bytes(), filePerm); err != nil {
		a.unsaved.Store(unknownGarbage)
	}
	return err
}

// NoteRoot records that objects are about to be stored for a tree, which may never become a generation.
func (s *Store) NoteRoot(kind string, root Root) error {
	return s.account.update(func(l *ledger) {
		if l.Roots == nil {
			l.Roots = roots{}
		}
		if !slices.Contains(l.Roots[kind], root) {
			l.Roots[kind] = append(l.Roots[kind], root)
		}
	})
}

// ExpectGarbage has the next collection be a full one. It follows a failure, since the disk may be full.
func (s *Store) ExpectGarbage() { s.account.unsaved.Store(unknownGarbage) }
