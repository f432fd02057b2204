package deltapack

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/object"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
)

const (
	// maxGuess bounds what one request fetches beyond the frame that a reader waits for.
	maxGuess = 4 << 20
	// A miss continues a run if it lies at most runSlack frames after the run's end.
	runSlack = 1
	maxRuns  = 16
	// maxRemembered bounds the frames that are known to have been fetched.
	maxRemembered = 1 << 16
)

// demand fetches single objects for readers. Those that wait for one frame share a
// request. When misses follow one another through a pack, each fetches further ahead,
// by as much as the run has covered so far.
type demand struct {
	*fetcher
	// ctx ends when the image is closed, and requests waits for what is then under way.
	ctx      context.Context
	requests sync.WaitGroup
	// guessLimit is maxGuess, or less for a small cache.
	guessLimit int64

	mu      sync.Mutex
	flights map[frameID]*flight
	fetched map[frameID]struct{}
	runs    []run // the latest last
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

// run is a stretch of a shelf that was fetched from start to end.
type run struct {
	kind object.Kind
	// next is the frame after its end. Past a pack's end it stands for any first frame.
	next      frameID
	atPackEnd bool
	bytes     int64
}

func newDemand(ctx context.Context, f *fetcher, guessLimit int64) *demand {
	return &demand{fetcher: f, ctx: ctx, guessLimit: guessLimit, flights: map[frameID]*flight{}, fetched: map[frameID]struct{}{}}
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
	wanted := d.guess(ref.Address.Kind(), id, table)
	wanted[id.position] = []object.Hash{ref.Hash}
	return d.launch(pack, table, wanted, id.position)[id.position], true
}

// launch starts a request for frames that are not in flight. Only a failure of the one at
// position demanded is final. It needs the lock.
func (d *demand) launch(pack packfile.Pack, table packfile.Table, wanted orders, demanded int) map[int]*flight {
	started := map[int]*flight{}
	for position := range wanted {
		started[position] = &flight{done: make(chan struct{})}
		d.flights[frameID{pack.Table.ID, position}] = started[position]
	}
	land := func(position int, err error) { d.land(frameID{pack.Table.ID, position}, started[position], err) }
	d.requests.Go(func() {
		err := d.fetchFrames(d.ctx, pack, table, wanted, func(position int) { land(position, nil) })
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
		wanted := ordersFor(table, refs)
		maps.DeleteFunc(wanted, func(position int, _ []object.Hash) bool { return d.flights[frameID{pack.Table.ID, position}] != nil })
		d.launch(pack, table, wanted, -1)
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
	if len(d.fetched) >= maxRemembered {
		clear(d.fetched)
	}
	if f.err = err; err == nil {
		d.fetched[id] = struct{}{}
	}
	close(f.done)
}

// guess returns the frames to fetch after a missed one, and extends its run. It needs the lock.
func (d *demand) guess(kind object.Kind, missed frameID, table packfile.Table) orders {
	r := d.takeRun(kind, missed)
	wanted, allowance := orders{}, min(r.bytes, d.guessLimit)
	r.bytes += table[missed.position].Size
	for r.next = (frameID{missed.pack, missed.position + 1}); r.next.position < len(table); r.next.position++ {
		size := table[r.next.position].Size
		if _, here := d.fetched[r.next]; here || d.flights[r.next] != nil || size > allowance {
			break
		}
		wanted[r.next.position], allowance, r.bytes = nil, allowance-size, r.bytes+size
	}
	r.atPackEnd = r.next.position == len(table)
	d.runs = append(d.runs[max(len(d.runs)+1-maxRuns, 0):], r)
	return wanted
}

// takeRun removes and returns the run that a miss continues, or a new one.
func (d *demand) takeRun(kind object.Kind, missed frameID) run {
	for i, r := range d.runs {
		ahead := missed.position - r.next.position
		if r.kind == kind && (r.next.pack == missed.pack && ahead >= 0 && ahead <= runSlack || r.atPackEnd && missed.position == 0) {
			d.runs = append(d.runs[:i], d.runs[i+1:]...)
			return r
		}
	}
	return run{kind: kind}
}
