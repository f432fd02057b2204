package packs

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
)

// Garbage is looked for when it may be one part in suspectShare of the store, since that
// means walking every tree.
const suspectShare = 16

// Root names a tree, in a form that only its [RootSource] reads.
type Root string

// RootSource knows one kind of generation.
type RootSource interface {
	// Root returns that of the generation in a directory. For another kind of generation,
	// the error matches fs.ErrNotExist.
	Root(generationDir string) (Root, error)
	// Walk visits each object that some trees need, without fetching. It should leave out
	// most of what the trees in except need too, at a cost that follows the difference.
	Walk(roots, except []Root, visit func(Key)) error
	// Broken reports whether the generation in a directory is saved as complete, although
	// Walk may pass over some of it.
	Broken(generationDir string) bool
}

var registered = map[string]func(*Store) RootSource{}

// RegisterRoots has source called for each store that is opened. Call it from init, so
// that a collection knows every kind of generation, whether or not one is open.
func RegisterRoots(kind string, source func(*Store) RootSource) { registered[kind] = source }

// roots has trees by their kind.
type roots map[string][]Root

// Collect frees what the generations in the given directories do not need. Their readers
// may be active, but no generation may be half built.
func (s *Store) Collect(generationDirs []string) error {
	kept := roots{}
	for kind, source := range s.sources {
		for _, dir := range generationDirs {
			if root, err := source.Root(dir); err == nil {
				kept[kind] = append(kept[kind], root)
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	if err := s.Heal(); err != nil {
		return err
	}
	// A full disk fails this, and still needs its garbage removed.
	if s.Flush() != nil {
		s.ExpectGarbage()
	}
	// Packs that take writes may gain what is fetched after the mark has passed it.
	s.mu.RLock()
	finished := slices.DeleteFunc(slices.Collect(maps.Values(s.packs)), func(p *pack) bool {
		return !p.sealed && !slices.Contains(s.unwritable, p)
	})
	var size int64
	for _, p := range finished {
		size += p.size
	}
	s.mu.RUnlock()
	var err error
	defer func(before int) {
		// What lies below a node that is damaged, or arrived meanwhile, may have gone too.
		if s.awaitSweep() > before {
			s.announceLoss()
		}
	}(s.awaitSweep())
	// A full disk may fail the saving, too.
	_ = s.account.update(func(a *ledger) {
		a.Garbage, a.Roots = a.Garbage+s.dropped(a.Roots, kept), kept
		if a.Garbage == 0 || a.Garbage < size/suspectShare {
			err = s.mergeSmall(finished)
		} else if err = s.sweep(finished, kept, generationDirs); err == nil {
			a.Garbage = 0
		}
	})
	return err
}

// dropped estimates the bytes that only the trees which have gone were using.
func (s *Store) dropped(before, kept roots) (bytes int64) {
	for kind, source := range s.sources {
		gone := slices.DeleteFunc(slices.Clone(before[kind]), func(root Root) bool { return slices.Contains(kept[kind], root) })
		if len(gone) == 0 {
			continue
		}
		parts := s.Parts()
		err := source.Walk(gone, kept[kind], func(k Key) {
			if at, found := s.find(k); found {
				bytes += at.share()
			}
			bytes += parts[k].Usage()
		})
		if err != nil {
			return unknownGarbage
		}
	}
	return bytes
}

// sweep removes from some packs, and from the parts, what the trees do not need.
func (s *Store) sweep(packs []*pack, kept roots, generationDirs []string) error {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	s.sweeps++
	live, unwanted, lacking := byPack{}, s.Parts(), false
	for kind, trees := range kept {
		err := s.sources[kind].Walk(trees, nil, func(k Key) {
			if at, found := s.find(k); found {
				live[at.pack] = append(live[at.pack], object{k, at})
			} else {
				lacking = true
				delete(unwanted, k)
			}
		})
		if err != nil {
			return err
		}
	}
	s.mu.RLock()
	lacking = lacking || len(s.damaged) > 0
	s.mu.RUnlock()
	if lacking {
		s.noteBroken(generationDirs)
	}
	for _, part := range unwanted {
		for _, path := range part {
			_ = os.Remove(path)
		}
	}
	return s.compact(packs, live)
}

// noteBroken precedes the removal of all that lies below a lost node. The generations that
// are not open would else stay complete without it.
func (s *Store) noteBroken(generationDirs []string) {
	for _, source := range s.sources {
		for _, dir := range generationDirs {
			if source.Broken(dir) {
				s.markLoss()
				s.NoteIncomplete(dir)
			}
		}
	}
}

// awaitSweep waits for the end of one that is under way, and returns how many there have been.
func (s *Store) awaitSweep() int {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	return s.sweeps
}

// Fill runs fetch until no sweep has overlapped it. A sweep does not see below the nodes that
// arrive after it has begun, and so may remove what fetch found to be here.
func (s *Store) Fill(fetch func() error) error {
	for {
		before := s.awaitSweep()
		if err := fetch(); err != nil || s.awaitSweep() == before {
			return err
		}
	}
}
