package depot

import (
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// Trace is a source that notes what is read through it. It is not safe for concurrent use.
type Trace struct {
	object.Source
	Read []object.Ref
}

// View implements [object.Source].
func (t *Trace) View(ref object.Ref, use func([]byte)) error {
	t.Read = append(t.Read, ref)
	return t.Source.View(ref, use)
}

// SpareRoot is the Spare of a [packs.User]. Every version keeps the highest page of its root
// directory, so that it mounts with no network. One in use keeps all of that directory, which
// a switch reads, unless it is large for the cache.
func (d *Depot) SpareRoot(root tree.Root, inUse bool, visit func(packs.Key)) {
	room := d.Store.Quota().MaxObject()
	trace := &Trace{Source: object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		if room -= int64(ref.Size); room < 0 {
			return packs.ErrMissing
		}
		return d.View(ref, use)
	})}
	snap := tree.Open(trace, root)
	// What is missing is spared once it is here again.
	if snap.CheckRoot() == nil && inUse {
		highest := len(trace.Read)
		if _, _ = snap.ReadDir(snap.Root()); room < 0 {
			trace.Read = trace.Read[:highest]
		}
	}
	for _, ref := range trace.Read {
		visit(packs.Key(ref.Hash))
	}
}
