package deltapack

import (
	"context"
	"errors"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/fetch"
)

var _ format.DamageTracer = (*index)(nil)

// Broken implements [format.DamageTracer]. It follows the tree of every version, so it also
// finds an object that is in no pack, for which it names the layout.
func (x *index) Broken(ctx context.Context, env *format.Env, mirror *fetch.Client, damaged map[string]bool) (map[string][]string, error) {
	d, err := depot.Open(env)
	if err != nil {
		return nil, err
	}
	t := &tracer{
		fetcher: newFetcher(d, env.Client, manifest{repository: x.repository, layout: x.catalog.Layout}),
		damaged: map[packfile.ID]bool{}, spared: map[object.Hash]bool{}, below: map[object.Hash][]string{},
	}
	var tops []object.Ref
	for _, v := range x.catalog.Versions {
		tops = append(tops, v.Top)
	}
	err = t.useLayout(ctx, x.catalog.Layout, func(layout *packfile.Layout) error {
		t.places = layout
		for _, pack := range slices.Concat(layout[object.Leaf].Packs, layout[object.Node].Packs) {
			if damaged[pack.Name(x.repository)] {
				if err := t.salvage(ctx, mirror, pack); err != nil {
					return err
				}
			}
		}
		return t.fetchNodes(ctx, tops, func(ref object.Ref) bool { return t.fault(ref) != "" })
	})
	broken := map[string][]string{}
	essential := []string{packfile.Catalogs(x.sums.Sums)[x.repository], t.layoutName()}
	essential = slices.DeleteFunc(essential, func(name string) bool { return !damaged[name] })
	for i := 0; err == nil && i < len(tops); i++ {
		var names []string
		names, err = t.faultsAt(t.source(ctx), tops[i])
		for _, name := range union(essential, names) {
			broken[name] = append(broken[name], x.catalog.Versions[i].Name)
		}
	}
	return broken, err
}

// tracer finds the damaged files that lie below an object.
type tracer struct {
	*fetcher
	places  *packfile.Layout
	damaged map[packfile.ID]bool
	// spared has the objects in the intact frames of damaged packs.
	spared map[object.Hash]bool
	// below has the result for each node so far.
	below map[object.Hash][]string
}

func (t *tracer) layoutName() string {
	return t.layout.Load().ID.Name(t.repository, packfile.LayoutFile)
}

// salvage notes what a client can still read of a damaged pack.
func (t *tracer) salvage(ctx context.Context, mirror *fetch.Client, pack packfile.Pack) error {
	t.damaged[pack.Table.ID] = true
	var table packfile.Table
	data := make([]byte, pack.Size)
	size, err := mirror.Size(ctx, pack.Name(t.repository))
	if err == nil && size == pack.Size {
		if err = mirror.ReadAt(ctx, pack.Name(t.repository), data, 0, nil); err == nil {
			table, _ = pack.DecodeTable(data[:pack.Table.Size])
		}
	}
	for i, slot := range table {
		var frame object.HashedFrame
		_ = orders{}.decode(&frame, i, data[slot.Offset:][:slot.Size]) // A damaged one has no hashes.
		for _, hash := range frame.Sums {
			t.spared[hash] = true
		}
	}
	if errors.Is(err, fetch.ErrUnavailable) {
		return err
	}
	return ctx.Err()
}

// fault names the file for which an object cannot be read, if there is one.
func (t *tracer) fault(ref object.Ref) string {
	switch pack, found := t.places.Find(ref.Address); {
	case !found:
		return t.layoutName()
	case t.damaged[pack.Table.ID] && !t.spared[ref.Hash]:
		return pack.Name(t.repository)
	}
	return ""
}

func (t *tracer) faultsAt(src object.Source, ref object.Ref) ([]string, error) {
	if name := t.fault(ref); name != "" {
		return []string{name}, nil
	}
	names, known := t.below[ref.Hash]
	if known || !ref.IsNode() {
		return names, nil
	}
	node, err := object.ReadNode(src, ref)
	for i := 0; err == nil && i < len(node.Refs); i++ {
		var more []string
		if more, err = t.faultsAt(src, node.Refs[i]); len(more) > 0 {
			names = union(names, more)
		}
	}
	t.below[ref.Hash] = names
	return names, err
}

func union(a, b []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b))))
}
