package patch

import (
	"context"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

const (
	// firstRead is expected to hold the index of a patch of a few hundred files.
	firstRead = 4 << 10
	// A segment is fetched if it makes leastYield times its size. The packs would take about as much.
	leastYield = 4
	// A smaller file than leastCounted shares its frame, which a neighbour may need anyway.
	leastCounted = 16 << 10
)

// Partial applies parts of some patches, for a client that lacks some of the version which
// they start from. It makes only leaves, and only from leaves that the client has.
//
// Those parts are not checked against the name of their file. A wrong one makes leaves that
// nothing refers to.
type Partial struct {
	// Fetch bounds the bytes that are read of the segments, and Make those that they make.
	Fetch, Make int64
	patches     []indexed
}

type indexed struct {
	Client
	read     ReadFunc
	segments []*segment
}

// Add reads the index of the next patch, unless that has none or one of over limit bytes.
func (p *Partial) Add(c Client, read ReadFunc, size, limit int64) error {
	head := make([]byte, min(size, firstRead))
	if err := read(head, 0); err != nil {
		return err
	}
	end := indexEnd(head)
	if end == 0 || int64(end) > min(size, max(limit, firstRead)) {
		return nil
	}
	if have := len(head); end > have {
		head = append(head, make([]byte, end-have)...)
		if err := read(head[have:], int64(have)); err != nil {
			return err
		}
	}
	segments, _, err := readIndex(head, int(size))
	if err != nil {
		return err
	}
	p.patches = append(p.patches, indexed{c, func(b []byte, off int64) error {
		if off+int64(len(b)) <= int64(len(head)) {
			copy(b, head[off:])
			return nil
		}
		return read(b, off)
	}, segments})
	return nil
}

// Apply takes the sources from below the given tops, as far as local has their nodes.
func (p *Partial) Apply(ctx context.Context, local object.Source, tops []object.Ref) error {
	known := map[object.Address]object.Ref{}
	for _, patch := range p.patches {
		for _, s := range patch.segments {
			for _, w := range s.windows {
				for _, address := range w.sources {
					known[address] = object.Ref{}
				}
			}
		}
	}
	if len(known) == 0 {
		return nil
	}
	err := object.Walk(ctx, local, tops, object.Known{}, func(level []object.Ref) error {
		for _, ref := range level {
			if _, wanted := known[ref.Address]; wanted && p.patches[0].Has(ref) {
				known[ref.Address] = ref
			}
		}
		return nil
	})
	var output, work int64 // Unchecked patches get one allowance together.
	for i := 0; err == nil && i < len(p.patches); i++ {
		patch := p.patches[i]
		var worthwhile []*segment
		for _, s := range patch.segments {
			if yield := s.yield(known); yield >= leastYield*int64(s.size) && yield <= p.Make && int64(s.size) <= p.Fetch {
				worthwhile, p.Make, p.Fetch = append(worthwhile, s), p.Make-yield, p.Fetch-int64(s.size)
			}
		}
		r := newRun(ctx, patch.Client, patch.read)
		r.spend(output, work)
		err = r.segments(worthwhile, known)
		output, work = r.output, r.work
	}
	return err
}

// yield estimates the bytes that a segment spares a client which has the known leaves.
func (s *segment) yield(known map[object.Address]object.Ref) int64 {
	const usualLeaf = 128 << 10
	var all, large int64
	whole := true
	for _, w := range s.windows {
		sources := w.sourcesIn(known)
		if slices.ContainsFunc(sources, func(ref object.Ref) bool { return ref.Size == 0 }) {
			whole = false
			continue
		}
		size := int64(min(sizeOf(sources), usualLeaf*len(w.targets)))
		if all += size; size >= leastCounted {
			large += size
		}
	}
	if whole {
		return all
	}
	return large
}
