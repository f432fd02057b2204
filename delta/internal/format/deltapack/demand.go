package deltapack

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/fetch"
)

// demand fetches single objects for readers. Those that wait for one frame share a request.
type demand struct {
	*fetcher
	// ctx ends when the image is closed, and requests waits for what is then under way.
	ctx      context.Context
	requests sync.WaitGroup

	mu      sync.Mutex
	flights map[frameID]*flight
	guesser *guesser
}

type frameID struct {
	pack     packfile.ID
	position int
}

// flight is a frame on its way. Its error is set before done is closed.
type flight struct {
	done chan struct{}
	err  error
}

// pending is false for no flight.
func (f *flight) pending() bool {
	if f == nil {
		return false
	}
	select {
	case <-f.done:
		return false
	default:
		return true
	}
}

func newDemand(ctx context.Context, f *fetcher, guessLimit int64) *demand {
	return &demand{fetcher: f, ctx: ctx, flights: map[frameID]*flight{}, guesser: newGuesser(guessLimit)}
}

// get returns once the object has been stored.
func (d *demand) get(ref object.Ref) error {
	return d.withLayout(d.ctx, func(layout *packfile.Layout) error {
		pack, err := d.findPack(layout, ref)
		if err != nil {
			return err
		}
		if d.client.IgnoresRange() {
			return d.fetchWhole(d.ctx, pack, []object.Ref{ref})
		}
		table, err := d.table(d.ctx, pack)
		if err != nil {
			return err
		}
		// Another's request was not checked for this object, so only an own one is final.
		for !d.depot.has(ref) {
			f, own := d.join(pack, table, ref)
			if <-f.done; own || f.err != nil && !errors.Is(f.err, errGuessFailed) {
				return f.err
			}
		}
		return nil
	})
}

var errGuessFailed = errors.New("reading ahead failed")

// join returns the flight of an object's frame, which it starts if there is none.
func (d *demand) join(pack packfile.Pack, table packfile.Table, ref object.Ref) (f *flight, own bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	id := frameID{pack.Table.ID, table.Index(ref.Address.Ordinal())}
	if f := d.flights[id]; f != nil {
		return f, false
	}
	if d.depot.has(ref) {
		f = &flight{done: make(chan struct{})}
		close(f.done)
		return f, true
	}
	wanted := d.guesser.around(ref.Address.Kind(), id, table)
	wanted[id.position] = []object.Hash{ref.Hash}
	return d.launch(pack, table, wanted, id.position)[id.position], true
}

// launch starts a request for those frames that are not in flight. Only a failure of the one at
// position demanded is final. It needs the lock.
func (d *demand) launch(pack packfile.Pack, table packfile.Table, wanted orders, demanded int) map[int]*flight {
	maps.DeleteFunc(wanted, func(position int, _ []object.Hash) bool { return d.flights[frameID{pack.Table.ID, position}] != nil })
	started := map[int]*flight{}
	for position := range wanted {
		started[position] = &flight{done: make(chan struct{})}
		d.flights[frameID{pack.Table.ID, position}] = started[position]
		d.guesser.remember(frameID{pack.Table.ID, position})
	}
	land := func(position int, err error) { d.land(frameID{pack.Table.ID, position}, started[position], err) }
	d.requests.Go(func() {
		stored := func(position int) { land(position, nil) }
		err := d.fetchFrames(d.ctx, pack, table, wanted, stored)
		// The damage may lie in a frame that was only guessed.
		if errors.Is(err, fetch.ErrCorrupt) && len(wanted) > 1 && started[demanded].pending() {
			err = d.fetchFrames(d.ctx, pack, table, orders{demanded: wanted[demanded]}, stored)
		}
		land(demanded, err)
		for position := range started {
			land(position, errGuessFailed)
		}
	})
	return started
}

// expect starts to fetch objects that readers are about to ask for, as many as budget
// has bytes for. What fails here is fetched when it is read.
func (d *demand) expect(refs []object.Ref, budget int64) {
	missing := slices.DeleteFunc(slices.Clone(refs), func(ref object.Ref) bool {
		budget -= int64(ref.Size)
		return budget < 0 || d.depot.has(ref)
	})
	if d.client.IgnoresRange() {
		return
	}
	_ = d.eachPack(d.ctx, missing, func(ctx context.Context, pack packfile.Pack, refs []object.Ref) error {
		table, err := d.table(ctx, pack)
		if err != nil {
			return err
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		d.launch(pack, table, ordersFor(table, refs), -1)
		return nil
	})
}

// land ends a flight, unless it has ended.
func (d *demand) land(id frameID, f *flight, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f == nil || d.flights[id] != f {
		return
	}
	delete(d.flights, id)
	if f.err = err; err != nil {
		d.guesser.forget(id)
	}
	close(f.done)
}
