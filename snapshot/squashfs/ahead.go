package squashfs

import (
	"cmp"
	"errors"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/deltafs/deltafs/internal/base/lru"
)

const (
	maxAhead = 8 // Blocks.
	// The first few fragments are not worth reading the whole fragment table for.
	fragmentsBeforeAhead = 4
	maxOrderedFragments  = indexCacheBytes / fragmentEntrySize / 2
)

// readAhead decompresses on other cores what a reader that goes in order needs next.
type readAhead struct {
	slots chan struct{} // Bounds the goroutines.
	// order holds one value: the fragments by offset, which is the order of the tree.
	order        *lru.Cache[struct{}, []storedBlock]
	lastFragment atomic.Int64 // Its offset.
	moves        atomic.Int64 // From one fragment to another.
}

func (a *readAhead) init() {
	a.slots = make(chan struct{}, min(2*runtime.GOMAXPROCS(0), maxAhead))
	a.order = lru.New[struct{}](indexCacheBytes, func(blocks []storedBlock) int { return cap(blocks) * fragmentEntrySize })
}

// blocksAhead starts on the next blocks of a file.
func (r *Reader) blocksAhead(list blockList, remaining int64) {
	for range min(remaining, int64(cap(r.ahead.slots))) {
		if block := list.next(); list.err == nil && block.length() > 0 {
			r.startLoading(block)
		}
	}
}

// fragmentsAhead starts on the fragments after current, if the last read was of the one before it.
func (r *Reader) fragmentsAhead(current storedBlock) {
	last := r.ahead.lastFragment.Swap(current.offset)
	if last == current.offset || r.ahead.moves.Add(1) < fragmentsBeforeAhead || last > current.offset || r.fragments.count > maxOrderedFragments {
		return
	}
	order, err := r.ahead.order.Get(struct{}{}, r.orderFragments)
	i, found := slices.BinarySearchFunc(order, current, byOffset)
	if err != nil || !found || i == 0 || order[i-1].offset != last {
		return
	}
	for _, block := range order[i+1 : min(len(order), i+1+cap(r.ahead.slots))] {
		if r.has(block.offset, block.end()) {
			r.startLoading(block)
		}
	}
}

func byOffset(a, b storedBlock) int { return cmp.Compare(a.offset, b.offset) }

func (r *Reader) orderFragments() ([]storedBlock, error) {
	if start := r.fragments.blocks[0]; start < r.sb.DirectoryTable || start > r.sb.FragmentIndex || !r.has(start, r.sb.FragmentIndex) {
		return nil, errors.New("the fragment table is misplaced, or has not been fetched")
	}
	order := make([]storedBlock, 0, r.fragments.count)
	for i := range r.fragments.count {
		block, err := r.fragmentEntry(i)
		if err != nil {
			return nil, err
		}
		if block.length() > 0 && r.holdsData(block) {
			order = append(order, block)
		}
	}
	slices.SortFunc(order, byOffset)
	return order, nil
}

// startLoading does nothing when all slots are busy.
func (r *Reader) startLoading(block storedBlock) {
	if r.data.Contains(block) {
		return
	}
	select {
	case r.ahead.slots <- struct{}{}:
		go func() {
			_, _ = r.copyBlock(nil, block, 0) // Whoever needs the block meets the error again.
			<-r.ahead.slots
		}()
	default:
	}
}
