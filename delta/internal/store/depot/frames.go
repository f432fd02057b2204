package depot

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/internal/base/lru"
)

// frameBudget bounds the plain frames that all generations of a cache share.
var frameBudget = [object.Kinds]int64{object.Leaf: 16 << 20, object.Node: 8 << 20}

// frameCache has a store's frames of one kind in memory. The kinds are kept apart because
// those of leaves are five times as large, and would crowd out the others.
type frameCache struct {
	store *packs.Store
	held  *lru.Cache[packs.Bundle, *object.HashedFrame]
	spare sync.Pool
	// recent has the frames to which the index led last, the latest first. A scan finds its next
	// objects there: it reads in one place for each level of the tree, and for each thread.
	recent atomic.Pointer[recentFrames]
}

type recentFrames [4]packs.Bundle

var spareBytes = sync.Pool{New: func() any { return new([]byte) }}

func newFrameCache(store *packs.Store, kind object.Kind) *frameCache {
	c := &frameCache{store: store, spare: sync.Pool{New: func() any { return new(object.HashedFrame) }}}
	c.held = lru.NewRecycling[packs.Bundle](frameBudget[kind], (*object.HashedFrame).Memory, func(f *object.HashedFrame) { c.spare.Put(f) })
	c.recent.Store(new(recentFrames))
	return c
}

// view finds an object by the store's index.
func (c *frameCache) view(key object.Hash, use func([]byte)) error {
	bundle, position, found := c.store.FindMember(packs.Key(key))
	if !found {
		return c.viewPlain(packs.Key(key), use)
	}
	c.noteRecent(bundle)
	var failure error
	err := c.held.Borrow(bundle, func() (*object.HashedFrame, error) { return c.load(bundle) }, func(f *object.HashedFrame) {
		if position < f.Len() && f.Sums[position] == key {
			use(f.Object(position))
		} else {
			c.store.DiscardBundle(bundle)
			failure = packs.ErrDamaged
		}
	})
	if err != nil {
		return err
	}
	return failure
}

func (c *frameCache) viewPlain(key packs.Key, use func([]byte)) error {
	size := c.store.PlainSize(key)
	if size == 0 || size > object.MaxSize {
		return packs.ErrMissing
	}
	buf := spareBytes.Get().(*[]byte)
	defer spareBytes.Put(buf)
	*buf = slices.Grow((*buf)[:0], int(size))[:size]
	err := c.store.Read(key, size, *buf, 0)
	if err == nil {
		use(*buf)
	}
	return err
}

func (c *frameCache) noteRecent(bundle packs.Bundle) {
	if old := c.recent.Load(); !slices.Contains(old[:], bundle) {
		next := recentFrames{bundle}
		copy(next[1:], old[:])
		c.recent.Store(&next)
	}
}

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

func (c *frameCache) load(bundle packs.Bundle) (*object.HashedFrame, error) {
	buf := spareBytes.Get().(*[]byte)
	defer spareBytes.Put(buf)
	content, err := c.store.ReadBundle(bundle, buf)
	if err != nil {
		return nil, err
	}
	f := c.spare.Get().(*object.HashedFrame)
	if f.Decompress(content.Payload) != nil || f.Len() != content.Len() {
		c.store.DiscardBundle(bundle)
		return nil, packs.ErrDamaged
	}
	f.Sums = f.Sums[:0]
	for i := range content.Len() {
		f.Sums = append(f.Sums, object.Hash(content.Key(i)))
	}
	return f, nil
}
