package deltapack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/base/lru"
	"github.com/deltafs/deltafs/internal/base/pipeline"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	packsInFlight = 3
	// bulkGap is how many unwanted bytes are worth less than a request.
	bulkGap = 32 << 10
)

// fetcher brings objects from the packs of a repository's mirrors into a depot.
type fetcher struct {
	depot *depot.Depot
	*mirrorCache
	client     *fetch.Client
	repository string
	// layout is the one that last served. Repacking moves objects, but keeps their addresses.
	layout atomic.Pointer[packfile.File]
	// arrived sums the sizes of the leaves that fetchAll had to fetch.
	arrived atomic.Int64
	// whole is held while a pack is fetched whole, which spares a second download of it.
	whole sync.Mutex
}

// mirrorCache has what all generations of a cache know of the mirror's packs.
type mirrorCache struct {
	layouts *lru.Cache[packfile.ID, *packfile.Layout]
	tables  *lru.Cache[packfile.ID, packfile.Table]
}

func newMirrorCache(*packs.Store) *mirrorCache {
	const layoutBudget, tableBudget, packMemory, slotMemory = 32 << 20, 4 << 20, 48, 24
	return &mirrorCache{
		layouts: lru.New[packfile.ID](layoutBudget, func(l *packfile.Layout) int {
			return packMemory * (len(l[object.Leaf].Packs) + len(l[object.Node].Packs))
		}),
		tables: lru.New[packfile.ID](tableBudget, func(t packfile.Table) int { return slotMemory * len(t) }),
	}
}

func newFetcher(d *depot.Depot, client *fetch.Client, m manifest) *fetcher {
	f := &fetcher{depot: d, mirrorCache: packs.Singleton(d.Store, newMirrorCache), client: client, repository: m.repository}
	f.layout.Store(&m.layout)
	return f
}

// withLayout runs use with the layout. If a pack is gone, or lacks an object, it runs it
// again with each other layout that a mirror now offers. No signature is needed for
// that, since every object is checked against its own hash.
func (f *fetcher) withLayout(ctx context.Context, use func(*packfile.Layout) error) error {
	tried := []packfile.File{*f.layout.Load()}
	failure := f.useLayout(ctx, tried[0], use)
	if !errors.Is(failure, fetch.ErrNotFound) && !errors.Is(failure, fetch.ErrCorrupt) {
		return failure
	}
	for _, mirror := range f.client.Mirrors() {
		current, err := f.currentLayout(ctx, mirror)
		if err != nil || slices.Contains(tried, current) {
			continue
		}
		tried = append(tried, current)
		if failure = f.useLayout(ctx, current, use); failure == nil {
			f.layout.Store(&current)
			break
		}
	}
	return failure
}

func (f *fetcher) currentLayout(ctx context.Context, mirror *fetch.Client) (packfile.File, error) {
	text, err := mirror.Get(ctx, sumfile.Name, sumfile.MaxSize, nil)
	if err != nil {
		return packfile.File{}, err
	}
	sums, err := sumfile.Parse(text, nil)
	if err != nil {
		return packfile.File{}, err
	}
	catalog, err := fetchCatalog(ctx, mirror, sums, f.repository)
	if err != nil {
		return packfile.File{}, err
	}
	return catalog.Layout, nil
}

func (f *fetcher) useLayout(ctx context.Context, file packfile.File, use func(*packfile.Layout) error) error {
	layout, err := shared(ctx, func() (*packfile.Layout, error) {
		return f.layouts.Get(file.ID, func() (*packfile.Layout, error) {
			data, err := f.readFile(ctx, file, packfile.LayoutFile)
			if err != nil {
				return nil, err
			}
			layout, err := packfile.DecodeLayout(data)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", f.client.URL(file.ID.Name(f.repository, packfile.LayoutFile)), err)
			}
			return layout, nil
		})
	})
	if err != nil {
		return err
	}
	return use(layout)
}

// shared repeats a load that was given up by another caller, whose result it shared.
func shared[T any](ctx context.Context, load func() (T, error)) (T, error) {
	for {
		if value, err := load(); !errors.Is(err, context.Canceled) || ctx.Err() != nil {
			return value, err
		}
	}
}

func (f *fetcher) readFile(ctx context.Context, file packfile.File, kind packfile.Kind) ([]byte, error) {
	data := make([]byte, file.Size)
	return data, f.client.ReadAt(ctx, file.ID.Name(f.repository, kind), data, 0, file.ID.Check)
}

func (f *fetcher) table(ctx context.Context, pack packfile.Pack) (packfile.Table, error) {
	return shared(ctx, func() (packfile.Table, error) {
		return f.tables.Get(pack.Table.ID, func() (table packfile.Table, err error) {
			err = f.client.ReadAt(ctx, pack.Name(f.repository), make([]byte, pack.Table.Size), 0, func(data []byte) (err error) {
				table, err = pack.DecodeTable(data)
				return err
			})
			return table, err
		})
	})
}

// fetchAll fetches those of the objects that are missing, in few requests.
func (f *fetcher) fetchAll(ctx context.Context, refs []object.Ref) error {
	missing := slices.DeleteFunc(slices.Clone(refs), f.depot.Has)
	for _, ref := range missing {
		if !ref.IsNode() {
			f.arrived.Add(int64(ref.Size))
		}
	}
	return f.eachPack(ctx, missing, f.fetchFromPack)
}

// eachPack sorts objects by pack, and calls work for a few packs at a time.
func (f *fetcher) eachPack(ctx context.Context, refs []object.Ref, work func(context.Context, packfile.Pack, []object.Ref) error) error {
	if len(refs) == 0 {
		return nil
	}
	return f.withLayout(ctx, func(layout *packfile.Layout) error {
		var found []packfile.Pack
		byPack := map[packfile.ID][]object.Ref{}
		for _, ref := range refs {
			pack, listed := layout.Find(ref.Address)
			if !listed {
				return fmt.Errorf("%s has no pack with object %s: %w", f.client, ref.Hash, fetch.ErrNotFound)
			}
			if byPack[pack.Table.ID] == nil {
				found = append(found, pack)
			}
			byPack[pack.Table.ID] = append(byPack[pack.Table.ID], ref)
		}
		return pipeline.Each(ctx, packsInFlight, found, func(ctx context.Context, _ int, pack packfile.Pack) error {
			return work(ctx, pack, byPack[pack.Table.ID])
		})
	})
}

func (f *fetcher) fetchFromPack(ctx context.Context, pack packfile.Pack, refs []object.Ref) error {
	if refs = slices.DeleteFunc(refs, f.depot.Has); len(refs) == 0 || ctx.Err() != nil {
		return ctx.Err()
	}
	if f.client.IgnoresRange() {
		return f.fetchWhole(ctx, pack, refs)
	}
	table, err := f.table(ctx, pack)
	if err != nil {
		return err
	}
	return f.fetchFrames(ctx, pack, table, ordersFor(table, refs), func(int) {})
}

// orders has, by a frame's position in its pack, the objects that it must hold.
type orders map[int][]object.Hash

func ordersFor(table packfile.Table, refs []object.Ref) orders {
	wanted := orders{}
	for _, ref := range refs {
		position := table.Index(ref.Address.Ordinal())
		wanted[position] = append(wanted[position], ref.Hash)
	}
	return wanted
}

var spareFrames = sync.Pool{New: func() any { return new(object.HashedFrame) }}

// decode makes f the content of a stored frame, if the objects ordered are in it. The depot's
// keys are thus computed from the bytes, so whatever a mirror sends is harmless.
func (o orders) decode(f *object.HashedFrame, position int, stored []byte) error {
	if err := f.Decompress(stored); err != nil {
		return err
	}
	f.Sums = f.Hashes()
	for _, wanted := range o[position] {
		if !slices.Contains(f.Sums, wanted) {
			return fmt.Errorf("it lacks object %s, which is damaged or was pruned", wanted)
		}
	}
	return nil
}

// readFrames calls use, from any goroutine, with each frame that has arrived, in both its forms.
func (f *fetcher) readFrames(ctx context.Context, pack packfile.Pack, table packfile.Table, wanted orders, use func(position int, stored []byte, plain *object.HashedFrame) error) error {
	positions := slices.Sorted(maps.Keys(wanted))
	frames := make([]*object.HashedFrame, len(positions))
	batch := fetch.Batch{
		Gap: bulkGap, Size: pack.Size,
		Check: func(i int, data []byte) error {
			frames[i] = spareFrames.Get().(*object.HashedFrame)
			return wanted.decode(frames[i], positions[i], data)
		},
		Store: func(i int, data []byte) error {
			defer spareFrames.Put(frames[i])
			return use(positions[i], data, frames[i])
		},
	}
	if f.client.IgnoresRange() { // Each request would start from the pack's first byte.
		batch.Gap = pack.Size
	}
	for _, position := range positions {
		batch.Ranges = append(batch.Ranges, byterange.Range{Offset: table[position].Offset, Length: table[position].Size})
	}
	return f.client.ReadRanges(ctx, pack.Name(f.repository), batch)
}

// fetchFrames calls arrived, from any goroutine, with the position of each frame that it has stored.
func (f *fetcher) fetchFrames(ctx context.Context, pack packfile.Pack, table packfile.Table, wanted orders, arrived func(int)) error {
	return f.readFrames(ctx, pack, table, wanted, func(position int, stored []byte, plain *object.HashedFrame) error {
		err := f.depot.PutFrame(stored, plain)
		if err == nil {
			arrived(position)
		}
		return err
	})
}

// fetchWhole is for a server that ignores ranges, where any part of a pack costs all of it.
func (f *fetcher) fetchWhole(ctx context.Context, pack packfile.Pack, refs []object.Ref) error {
	f.whole.Lock()
	defer f.whole.Unlock()
	if !slices.ContainsFunc(refs, f.depot.Lacks) {
		return nil
	}
	var frame object.HashedFrame
	var failure error
	// A frame that decodes is harmless, so it is stored even if another turns out to be damaged.
	err := f.client.ReadAt(ctx, pack.Name(f.repository), make([]byte, pack.Size), 0, func(data []byte) error {
		table, err := pack.DecodeTable(data[:pack.Table.Size])
		if err != nil {
			return err
		}
		wanted := ordersFor(table, refs)
		for i := 0; err == nil && failure == nil && i < len(table); i++ {
			stored := data[table[i].Offset:][:table[i].Size]
			if err = wanted.decode(&frame, i, stored); err == nil {
				failure = f.depot.PutFrame(stored, &frame)
			}
		}
		return err
	})
	return cmp.Or(err, failure)
}
