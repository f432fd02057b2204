// Package depot keeps the objects of package object in a cache's pack store, compressed
// together in frames, each frame as one bundle. It never fetches.
package depot

import (
	"context"
	"errors"
	"fmt"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// localLevel is the zstd level of the frames that a client makes itself.
const localLevel = 3

// Depot is shared by all generations of a cache, and safe for concurrent use.
type Depot struct {
	Store  *packs.Store
	frames [object.Kinds]*frameCache
}

// Open returns the depot of env's cache.
func Open(env *format.Env) (*Depot, error) {
	store, err := env.OpenStore()
	if err != nil {
		return nil, err
	}
	return of(store), nil
}

func of(store *packs.Store) *Depot {
	return packs.Singleton(store, func(store *packs.Store) *Depot {
		store.Thin = thin
		return &Depot{store, [...]*frameCache{newFrameCache(store, object.Leaf), newFrameCache(store, object.Node)}}
	})
}

// Has reports whether an object is here, as far as is known without reading it.
func (d *Depot) Has(ref object.Ref) bool { return d.Store.Has(packs.Key(ref.Hash)) }

// Lacks is the opposite of Has.
func (d *Depot) Lacks(ref object.Ref) bool { return !d.Has(ref) }

// View implements [object.Source]. The error for an object that is absent or damaged
// matches [packs.ErrMissing].
func (d *Depot) View(ref object.Ref, use func([]byte)) error {
	fits := true
	err := d.ViewKey(ref.Address.Kind(), ref.Hash, func(data []byte) {
		if fits = len(data) == int(ref.Size); fits {
			use(data)
		}
	})
	if !fits {
		return object.Invalid("object %s does not have the size that its reference gives", ref.Hash)
	}
	return err
}

// ViewKey is View for an object of any size.
func (d *Depot) ViewKey(kind object.Kind, key object.Hash, use func([]byte)) error {
	return d.frames[kind].view(key, use)
}

// ViewNearby is View, but looks first in the frames that were read lately. That spares a
// search of the index, so its success says nothing of what the store still holds.
func (d *Depot) ViewNearby(ref object.Ref, use func([]byte)) error {
	if d.frames[ref.Address.Kind()].viewNearby(ref, use) {
		return nil
	}
	return d.View(ref, use)
}

// ReadPlain is for [tree.Reader.ReadPlain].
func (d *Depot) ReadPlain(ref object.Ref, p []byte, off int64) bool {
	key, size := packs.Key(ref.Hash), int64(ref.Size)
	return size >= minPlain && d.Store.PlainSize(key) == size && d.Store.Read(key, size, p, off) == nil
}

// DropFrames makes the next reads go to the disk.
func (d *Depot) DropFrames() {
	for _, frames := range d.frames {
		frames.held.Clear()
	}
}

// Partial returns a source that has walks pass over the nodes that are not here.
func (d *Depot) Partial() object.Source {
	return object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		err := d.View(ref, use)
		if errors.Is(err, packs.ErrMissing) {
			return object.ErrSkip
		}
		return err
	})
}

// Holds reports whether all that lies at and below root is here, given that the known trees are.
func (d *Depot) Holds(ctx context.Context, root object.Ref, known object.Known) bool {
	return object.Walk(ctx, d, []object.Ref{root}, known, func(level []object.Ref) error {
		for _, ref := range level {
			if d.Lacks(ref) {
				return packs.ErrMissing
			}
		}
		return nil
	}) == nil
}

// Count returns the bytes of the leaves that are here below an object, and whether none is missing.
func (d *Depot) Count(ref object.Ref) (bytes int64, all bool) {
	p := d.count(ref, 0, map[object.Hash]presence{})
	return p.bytes, !p.lacking
}

// presence counts a subtree's cached bytes, and says whether any are missing.
type presence struct {
	bytes   int64
	lacking bool
}

func (d *Depot) count(ref object.Ref, depth int, counted map[object.Hash]presence) (p presence) {
	const maxDepth, maxBytes = 1 << 13, 1 << 61
	if d.Lacks(ref) || depth > maxDepth {
		return presence{lacking: true}
	}
	if !ref.IsNode() {
		return presence{bytes: int64(ref.Size)}
	}
	if p, known := counted[ref.Hash]; known {
		return p
	}
	n, err := object.ReadNode(d, ref)
	if p.lacking = err != nil; err == nil {
		for _, child := range n.Refs {
			below := d.count(child, depth+1, counted)
			p = presence{min(p.bytes+below.bytes, maxBytes), p.lacking || below.lacking}
		}
	}
	counted[ref.Hash] = p
	return p
}

func thin(payload []byte, positions []int) ([]byte, error) {
	var whole, thinned object.Frame
	if err := whole.Decompress(payload); err != nil {
		return nil, err
	}
	for _, position := range positions {
		if position >= whole.Len() {
			return nil, fmt.Errorf("a frame lacks object %d", position)
		}
		thinned.Add(whole.Object(position))
	}
	return thinned.AppendCompressed(nil, localLevel)
}
