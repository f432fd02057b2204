package deltapack

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/base/lru"
)

// frameBudget bounds the plain frames that all generations of a cache share.
var frameBudget = [object.Kinds]int64{object.Leaf: 16 << 20, object.Node: 8 << 20}

// frameCache has a store's frames of one kind in memory. The kinds are kept apart because
// those of leaves are five times as large, and would crowd out the others.
type frameCache struct {
	store *treeimage.Store
	held  *lru.Cache[treeimage.Bundle, *object.HashedFrame]
	spare sync.Pool
	// recent has the frames to which the index led last, the latest first. A scan finds its next
	// objects there: it reads in one place for each level of the tree, and for each thread.
	recent atomic.Pointer[recentFrames]
}

type recentFrames [4]treeimage.Bundle

var spareBytes = sync.Pool{New: func() any { return new([]byte) }}

func newFrameCache(store *treeimage.Store, kind object.Kind) *frameCache {
	c := &frameCache{store: store, spare: sync.Pool{New: func() any { return new(object.HashedFrame) }}}
	c.held = lru.NewRecycling[treeimage.Bundle](frameBudget[kind], (*object.HashedFrame).Memory, func(f *object.HashedFrame) { c.spare.Put(f) })
	c.recent.Store(new(recentFrames))
	return c
}

// view finds an object by the store's index.
func (c *frameCache) view(ref object.Ref, use func([]byte)) error {
	bundle, position, found := c.store.FindMember(treeimage.Key(ref.Hash))
	if !found {
		return treeimage.ErrMissing
	}
	c.noteRecent(bundle)
	var failure error
	err := c.held.Borrow(bundle, func() (*object.HashedFrame, error) { return c.load(bundle) }, func(f *object.HashedFrame) {
		switch {
		case position >= f.Len() || f.Sums[position] != ref.Hash:
			c.store.Condemn(bundle)
			failure = treeimage.ErrMissing
		case len(f.Object(position)) != int(ref.Size):
			failure = object.Invalid("object %s does not have the size that its reference gives", ref.Hash)
		default:
			use(f.Object(position))
		}
	})
	if err != nil {
		return err
	}
	return failure
}

func (c *frameCache) noteRecent(bundle treeimage.Bundle) {
	if old := c.recent.Load(); !slices.Contains(old[:], bundle) {
		next := recentFrames{bundle}
		copy(next[1:], old[:])
		c.recent.Store(&next)
	}
}

// viewNearby reports whether a recent frame has the object. That spares a
// search of the index, and so says nothing of what the store still holds.
func (c *frameCache) viewNearby(ref object.Ref, use func([]byte)) (found bool) {
	for _, bundle := range c.recent.Load() {
		if c.held.BorrowIfLoaded(bundle, func(f *object.HashedFrame) { found = viewIn(f, ref, use) }); found {
			break
		}
	}
	return found
}

func viewIn(f *object.HashedFrame, ref object.Ref, use func([]byte)) bool {
	for position := range f.Sums {
		if hash := &f.Sums[position]; hash[0] == ref.Hash[0] && *hash == ref.Hash && len(f.Object(position)) == int(ref.Size) {
			use(f.Object(position))
			return true
		}
	}
	return false
}

func (c *frameCache) load(bundle treeimage.Bundle) (*object.HashedFrame, error) {
	buf := spareBytes.Get().(*[]byte)
	defer spareBytes.Put(buf)
	content, err := c.store.ReadBundle(bundle, buf)
	if err != nil {
		return nil, err
	}
	f := c.spare.Get().(*object.HashedFrame)
	if f.Decompress(content.Payload) != nil || f.Len() != content.Len() {
		c.store.Condemn(bundle)
		return nil, treeimage.ErrMissing
	}
	f.Sums = f.Sums[:0]
	for i := range content.Len() {
		f.Sums = append(f.Sums, object.Hash(content.Key(i)))
	}
	return f, nil
}
