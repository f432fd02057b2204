package engine

import (
	"slices"
	"time"
)

const (
	// maxQuietWait bounds the wait for a directory's requests to get their data.
	maxQuietWait = time.Minute
	// maxInsisting bounds the wait for the kernel to take in a reply.
	maxInsisting = 2 * time.Second
	pollPause    = 2 * time.Millisecond
)

// invalidate returns once the kernel has dropped all. Names must not be dropped while
// frozen, when the requests that hold their directories' locks wait for the switch.
//
// On some kernels a drop does not wait for replies that are being taken in, and misses.
// So there it is repeated for as long as the kernel owes us its subject.
func (fs *FS) invalidate(all []invalidation) {
	t := fs.tree
	t.state.invalidations.Add(uint64(len(all)))
	var misses []invalidation
	for part := range slices.Chunk(all, invalidationsPerBatch) {
		t.awaitQuiet(part)
		misses = append(misses, fs.lanes[switchLane].invalidate(part)...)
	}
	for end := time.Now().Add(maxInsisting); !t.state.reliableDrops.Load() && time.Now().Before(end); {
		t.mu.Lock()
		misses = slices.DeleteFunc(misses, func(miss invalidation) bool { return t.held(miss.subject) == nil })
		t.mu.Unlock()
		if len(misses) == 0 {
			return
		}
		time.Sleep(pollPause)
		misses = fs.lanes[switchLane].invalidate(misses)
	}
}

// awaitQuiet waits here for requests that drops would wait for in the kernel, where they
// could not be killed and would hold up every other lookup in the directory.
func (t *tree) awaitQuiet(drops []invalidation) {
	blocked := func(drop invalidation) bool {
		dir := t.find(drop.id)
		return drop.kind == dropName && dir != nil && dir.waiters.Load() > 0
	}
	for end := time.Now().Add(maxQuietWait); time.Now().Before(end); time.Sleep(pollPause) {
		t.mu.Lock()
		first := slices.IndexFunc(drops, blocked)
		t.mu.Unlock()
		if first < 0 {
			return
		}
		drops = drops[first:]
	}
}
