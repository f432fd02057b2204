package deltapack

import (
	"errors"
	"fmt"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/base/lru"
)

const (
	// These bound the memory that all generations of a cache share.
	layoutBudget, tableBudget = 32 << 20, 4 << 20
	// localLevel is the zstd level of the frames that a client makes itself.
	localLevel = 3
)

// depot keeps objects in a cache's store, each frame as one bundle. An object's key is
// always computed from its bytes, so whatever is put there is harmless.
type depot struct {
	store  *treeimage.Store
	dir    string
	frames [object.Kinds]*frameCache
	// layouts and tables are those of the mirror.
	layouts *lru.Cache[packfile.ID, *packfile.Layout]
	tables  *lru.Cache[packfile.ID, packfile.Table]
	// noting guards the file of tops.
	noting sync.Mutex
}

func openDepot(env *format.Env) (*depot, error) {
	store, err := treeimage.OpenStore(env)
	if err != nil {
		return nil, err
	}
	const packMemory, slotMemory = 48, 24
	return store.Lodge(func(dir string) treeimage.Tenant {
		return &depot{
			store: store, dir: dir,
			frames: [...]*frameCache{newFrameCache(store, object.Leaf), newFrameCache(store, object.Node)},
			layouts: lru.New[packfile.ID](layoutBudget, func(l *packfile.Layout) int {
				return packMemory * (len(l[object.Leaf].Packs) + len(l[object.Node].Packs))
			}),
			tables: lru.New[packfile.ID](tableBudget, func(t packfile.Table) int { return slotMemory * len(t) }),
		}
	}).(*depot), nil
}

// has reports whether an object is here, as far as is known without reading it.
func (d *depot) has(ref object.Ref) bool {
	_, _, found := d.store.FindMember(treeimage.Key(ref.Hash))
	return found
}

func (d *depot) lacks(ref object.Ref) bool { return !d.has(ref) }

// View implements [object.Source]. It never fetches: the error for an object that is
// absent or damaged matches treeimage.ErrMissing.
func (d *depot) View(ref object.Ref, use func([]byte)) error {
	return d.frames[ref.Address.Kind()].view(ref, use)
}

// dropFrames makes the next reads go to the disk.
func (d *depot) dropFrames() {
	for _, frames := range d.frames {
		frames.held.Clear()
	}
}

var spareFrames = sync.Pool{New: func() any { return new(object.Frame) }}

// hashFrame returns the hashes of a stored frame's objects.
func hashFrame(stored []byte) ([]object.Hash, error) {
	f := spareFrames.Get().(*object.Frame)
	defer spareFrames.Put(f)
	if err := f.Decompress(stored); err != nil {
		return nil, err
	}
	return f.Hashes(), nil
}

// putFrame stores a frame, unless all of its objects are here.
func (d *depot) putFrame(stored []byte, hashes []object.Hash) error {
	keys, needed := make([]treeimage.Key, len(hashes)), false
	for i, hash := range hashes {
		keys[i], needed = treeimage.Key(hash), needed || !d.has(object.Ref{Hash: hash})
	}
	if !needed {
		return nil
	}
	return d.store.PutBundle(stored, keys)
}

// partial is a source that has walks pass over the nodes that are not here.
type partial struct{ *depot }

func (p partial) View(ref object.Ref, use func([]byte)) error {
	err := p.depot.View(ref, use)
	if errors.Is(err, treeimage.ErrMissing) {
		return object.ErrSkip
	}
	return err
}

// intake compresses the objects that a client makes itself.
type intake struct {
	depot  *depot
	frames [object.Kinds]object.Frame
}

func (in *intake) add(kind object.Kind, data []byte) error {
	if !in.frames[kind].Fits(kind, len(data)) {
		if err := in.flushKind(kind); err != nil {
			return err
		}
	}
	in.frames[kind].Add(data)
	return nil
}

// flush makes the objects readable.
func (in *intake) flush() error {
	return errors.Join(in.flushKind(object.Leaf), in.flushKind(object.Node))
}

func (in *intake) flushKind(kind object.Kind) error {
	f := in.frames[kind]
	if in.frames[kind] = (object.Frame{}); f.Len() == 0 {
		return nil
	}
	stored, err := f.Compress(localLevel)
	if err != nil {
		return err
	}
	return in.depot.putFrame(stored, f.Hashes())
}

// Thin implements [treeimage.Tenant].
func (d *depot) Thin(payload []byte, positions []int) ([]byte, error) {
	var whole, thinned object.Frame
	if err := whole.Decompress(payload); err != nil {
		return nil, err
	}
	for _, position := range positions {
		if position >= whole.Len() {
			return nil, fmt.Errorf("a frame in %s lacks an object", d.dir)
		}
		thinned.Add(whole.Object(position))
	}
	return thinned.Compress(localLevel)
}
