package publisher

import (
	"cmp"
	"context"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// walker visits each address once, however many versions and walks lead to it. It takes
// memory only for the nodes of one level, and reads those in the order of the packs.
type walker struct {
	ctx    context.Context
	source object.Source
	// seen has a bit for each address.
	seen map[object.Address]uint64
	// enters says whether to read a node. prefetch is given those of a level first.
	enters   func(object.Ref) bool
	prefetch func(context.Context, []object.Ref) error
	// again, if set, is given each reference to an address that was met before.
	again func(object.Ref)
}

func (p *publication) newWalker(source object.Source) *walker {
	return &walker{
		ctx: p.ctx, source: source, seen: map[object.Address]uint64{},
		enters: func(object.Ref) bool { return true }, prefetch: func(context.Context, []object.Ref) error { return nil },
	}
}

func (w *walker) met(ref object.Ref) bool { return w.seen[ref.Address/64]&(1<<(ref.Address%64)) != 0 }

// walk calls visit with the objects at and below the roots, each node before it is read.
func (w *walker) walk(roots []object.Ref, visit func(object.Ref) error) error {
	var next []object.Ref
	meet := func(refs []object.Ref) error {
		for _, ref := range refs {
			if w.met(ref) {
				if w.again != nil {
					w.again(ref)
				}
				continue
			}
			if w.seen[ref.Address/64] |= 1 << (ref.Address % 64); ref.IsNode() && w.enters(ref) {
				next = append(next, ref)
			}
			if err := visit(ref); err != nil {
				return err
			}
		}
		return w.ctx.Err()
	}
	err := meet(roots)
	for err == nil && len(next) > 0 {
		level := next
		next = nil
		slices.SortFunc(level, byAddress)
		err = w.prefetch(w.ctx, level)
		for i := 0; err == nil && i < len(level); i++ {
			var node object.Links
			if node, err = object.ReadNode(w.source, level[i]); err == nil {
				err = meet(node.Refs)
			}
		}
	}
	return err
}

// inOnePass is the archive for objects that are read once and in order, and so need not fill its cache.
func (p *publication) inOnePass() object.Source {
	const cached = 2 << 20
	var read int32
	return object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		if read += ref.Size; read > cached {
			p.archive.frames.Clear()
			read = 0
		}
		return p.archive.View(ref, use)
	})
}

func byAddress(a, b object.Ref) int { return cmp.Compare(a.Address, b.Address) }
