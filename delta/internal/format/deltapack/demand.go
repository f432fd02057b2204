package deltapack

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/demand"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/fetch"
)

// demander fetches single objects for readers. Those that wait for one frame share a request.
type demander struct {
	*fetcher
	frames  demand.Scheduler[frameID, frameSet]
	guesser *guesser
}

type frameSet = demand.Set[frameID]

type frameID struct {
	pack     packfile.ID
	position int
}

// get returns once the object has been stored.
func (d *demander) get(ctx context.Context, ref object.Ref) error {
	return d.eachPack(ctx, []object.Ref{ref}, func(_ context.Context, pack packfile.Pack, refs []object.Ref) error {
		if d.client.IgnoresRange() {
			return d.fetchWhole(ctx, pack, refs)
		}
		table, err := d.table(ctx, pack)
		if err != nil {
			return err
		}
		missed := frameID{pack.Table.ID, table.Index(ref.Address.Ordinal())}
		return d.frames.Get(ctx, missed, func() bool { return d.depot.Has(ref) }, func() (frameSet, demand.Fetch[frameSet]) {
			frames := d.unclaimed(d.guesser.around(ref.Address.Kind(), missed, table))
			frames[missed] = true
			return frames, d.request(pack, table, orders{missed.position: {ref.Hash}})
		})
	})
}

// unclaimed returns, as guesses, the frames that are not on their way. It needs the scheduler's lock.
func (d *demander) unclaimed(frames []frameID) frameSet {
	set := frameSet{}
	for _, id := range slices.DeleteFunc(frames, d.frames.Brings) {
		set[id] = false
	}
	return set
}

// request fetches frames of one pack. Those that are not needed are guesses.
func (d *demander) request(pack packfile.Pack, table packfile.Table, needed orders) demand.Fetch[frameSet] {
	return func(ctx context.Context, coming frameSet, arrived func(func())) error {
		wanted, frames := orders{}, slices.Collect(maps.Keys(coming))
		for _, id := range frames {
			wanted[id.position] = needed[id.position]
		}
		stored := func(position int) { arrived(func() { delete(coming, frameID{pack.Table.ID, position}) }) }
		err := d.fetchFrames(ctx, pack, table, wanted, stored)
		if err != nil {
			d.guesser.forget(frames)
		}
		// The damage may lie in a frame that was only guessed.
		maps.DeleteFunc(wanted, func(_ int, hashes []object.Hash) bool { return hashes == nil })
		if errors.Is(err, fetch.ErrCorrupt) && len(wanted) < len(frames) {
			err = d.fetchFrames(ctx, pack, table, wanted, stored)
		}
		return err
	}
}

// expect starts to fetch objects that readers are about to ask for, as many as budget
// has bytes for. What fails here is fetched when it is read.
func (d *demander) expect(ctx context.Context, refs []object.Ref, budget int64) {
	missing := slices.DeleteFunc(slices.Clone(refs), func(ref object.Ref) bool {
		budget -= int64(ref.Size)
		return budget < 0 || d.depot.Has(ref)
	})
	if d.client.IgnoresRange() {
		return
	}
	_ = d.eachPack(ctx, missing, func(listing context.Context, pack packfile.Pack, refs []object.Ref) error {
		table, err := d.table(listing, pack)
		if err != nil {
			return err
		}
		var frames []frameID
		needed := ordersFor(table, refs)
		for position := range needed {
			frames = append(frames, frameID{pack.Table.ID, position})
		}
		d.guesser.remember(frames)
		d.frames.Lock()
		defer d.frames.Unlock()
		d.frames.Start(ctx, d.unclaimed(frames), d.request(pack, table, needed))
		return nil
	})
}
