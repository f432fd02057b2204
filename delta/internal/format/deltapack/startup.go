package deltapack

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

// missesToStart is how many of a profile's chunks readers must have waited for to start
// it when its first chunk is here already, as after an update.
const missesToStart = 4

// starter fetches all of a start-up profile when the start that it describes begins.
type starter struct {
	img    *image
	loaded sync.Once
	// profiles is set once ready is.
	ready    atomic.Bool
	profiles []*profile
}

type profile struct {
	// copies are in order of use, and byHash has the same.
	copies []object.Ref
	byHash map[object.Hash]object.Ref

	misses  atomic.Int32
	start   sync.Once
	started atomic.Bool
}

// load reads the profiles. They are only hints, so a failure leaves the mount without them.
func (s *starter) load() {
	r := tree.Open(s.img.demand.source(s.img.Context()), s.img.manifest.Root)
	held, err := r.Profiles()
	for i := 0; err == nil && i < len(held); i++ {
		p := &profile{byHash: map[object.Hash]object.Ref{}}
		err = r.Extents(held[i].Copies, 0, func(e tree.Extent) bool {
			if !e.Ref.IsZero() {
				p.copies, p.byHash[e.Ref.Hash] = append(p.copies, e.Ref), e.Ref
			}
			return len(p.copies) < tree.MaxCopies
		})
		if len(p.copies) > 0 {
			s.profiles = append(s.profiles, p)
		}
	}
	if err != nil {
		s.img.env.Log.Debug(fmt.Sprintf("reading the start-up profiles: %v", err))
	}
}

// notice is told of each object that a reader has missed. It returns the reference to
// fetch it by: that of a copy, if one is on its way.
func (s *starter) notice(ref object.Ref) object.Ref {
	if ref.IsNode() && !s.ready.Load() {
		return ref // No start has begun before a file is read.
	}
	s.loaded.Do(func() {
		s.load()
		s.ready.Store(true)
	})
	for _, p := range s.profiles {
		twin, listed := p.byHash[ref.Hash]
		if !listed {
			continue
		}
		if twin == p.copies[0] || !ref.IsNode() && p.misses.Add(1) >= missesToStart {
			p.start.Do(func() {
				s.img.demand.expect(s.img.Context(), p.copies, s.img.env.Quota.MaxObject())
				p.started.Store(true)
			})
		}
		if p.started.Load() {
			return twin
		}
	}
	return ref
}
