package patch

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/window"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
	"github.com/deltafs/deltafs/internal/base/pipeline"
)

const (
	// Windows that are made at once hold at most clientMemory together. One alone may need more.
	clientMemory = 80 << 20
	// maxAppliers bounds the segments that are open at once.
	maxAppliers = 4
	// A patch may make spareBytes more than the version's files have, for directories and
	// attributes, and go through workFactor times as much to do so.
	spareBytes, workFactor = 256 << 20, 32
)

var (
	errExcessive = object.Invalid("the patch makes or reads far more than its version holds")
	errLacking   = errors.New("most of their old version is not here")
)

// ReadFunc fills p from a patch's file.
type ReadFunc func(p []byte, off int64) error

// run is the applying of one patch.
type run struct {
	ctx context.Context
	Client
	read   ReadFunc
	memory *semaphore.Weighted

	// mu guards what follows, and the client's Skipped and Progress.
	mu           sync.Mutex
	output, work int64
	// done of total bytes of the windows' sources have been gone through.
	done, total int64
}

func newRun(ctx context.Context, c Client, read ReadFunc) *run {
	return &run{ctx: ctx, Client: c, read: read, memory: semaphore.NewWeighted(clientMemory)}
}

// spend reports whether the patch may make and read so many more bytes.
func (r *run) spend(output, work int64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.output, r.work = r.output+output, r.work+work
	return max(r.output, r.work/workFactor)-spareBytes <= r.Bytes
}

// segments makes the leaves of all windows that it can, and then adds them to known.
func (r *run) segments(segments []*segment, known map[object.Address]object.Ref) error {
	for _, s := range segments {
		for _, w := range s.windows {
			r.total += int64(sizeOf(w.sourcesIn(known)))
		}
	}
	r.advance(0)
	results := make([][]object.Ref, len(segments))
	err := pipeline.Each(r.ctx, min(runtime.GOMAXPROCS(0), maxAppliers), segments, func(ctx context.Context, i int, s *segment) (err error) {
		results[i], err = r.segment(ctx, s, known)
		return err
	})
	for _, ref := range slices.Concat(results...) {
		known[ref.Address] = ref
	}
	return err
}

// sourcesIn returns a window's sources. One that is not known has the size 0.
func (w leaves) sourcesIn(known map[object.Address]object.Ref) (sources []object.Ref) {
	for _, address := range w.sources {
		sources = append(sources, known[address])
	}
	return sources
}

func (r *run) advance(bytes int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.done += int64(bytes); r.Progress != nil {
		r.Progress(r.done, r.total)
	}
}

func (r *run) segment(ctx context.Context, s *segment, known map[object.Address]object.Ref) (made []object.Ref, err error) {
	var memory offheap.Arena
	defer memory.Free()
	stored := memory.Bytes(s.size)
	if err := r.read(stored, int64(s.offset)); err != nil {
		return nil, err
	}
	in, err := readSegment(stored, &memory)
	if err != nil {
		return nil, err
	}
	for i := range in {
		if !r.spend(0, int64(in[i].Len())) {
			return nil, errExcessive
		}
	}
	sink := r.NewSink()
	for _, named := range s.windows {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		sizes, last := make([]int, len(named.targets)), len(named.targets)-1
		for i := range last {
			sizes[i] = int(in[window.Fields].Int(object.MaxSize))
		}
		w := window.Read(in)
		sizes[last] = w.Size()
		for i := range sizes {
			if in[window.Fields].Require(sizes[i] > 0 && sizes[i] <= object.MaxSize); i < last {
				sizes[last] -= sizes[i]
			}
		}
		for i := range in {
			if in[i].Failed() {
				return nil, in[i].End("patch")
			}
		}
		sources := named.sourcesIn(known)
		refs, err := r.window(ctx, w, sources, named.targets, sizes, sink)
		if made = append(made, refs...); err != nil {
			return nil, err
		}
		r.advance(sizeOf(sources))
	}
	for i := range in {
		if err := in[i].End("patch"); err != nil {
			return nil, err
		}
	}
	return made, sink.Flush()
}

// window returns no leaves, and no error, for one that this client cannot make.
func (r *run) window(ctx context.Context, w *window.Window, sources []object.Ref, targets []object.Address, sizes []int, sink Sink) (made []object.Ref, err error) {
	absent := 0
	for _, source := range sources {
		if source.Size == 0 {
			return nil, nil
		} else if !r.Has(source) {
			absent += int(source.Size)
		}
	}
	size := sizeOf(sources)
	needed, work := w.Cost(size)
	switch {
	case size > window.MaxSize:
		return nil, object.Invalid("a window of the patch reads more than %d bytes", window.MaxSize)
	case !r.spend(int64(w.Size()), work):
		return nil, errExcessive
	case 2*absent > w.Size():
		return nil, r.skip(ctx, errLacking)
	}
	weight := int64(min(needed, clientMemory))
	if err := r.memory.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	defer r.memory.Release(weight)
	var memory offheap.Arena
	defer memory.Free()
	text, err := appendLeaves(memory.Bytes(size)[:0], r.Old, sources)
	if err == nil {
		text, err = w.Make(text, &memory)
	}
	if err != nil {
		return nil, r.skip(ctx, err)
	}
	for i, size := range sizes {
		ref := object.Ref{Hash: object.Sum(text[:size]), Address: targets[i], Size: int32(size)}
		if !r.Has(ref) {
			if err := sink.AddAs(object.Leaf, ref.Hash, text[:size]); err != nil {
				return nil, err
			}
		}
		made, text = append(made, ref), text[size:]
	}
	return made, nil
}

func (r *run) skip(ctx context.Context, cause error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if ctx.Err() == nil && r.Skipped != nil {
		r.Skipped(cause)
	}
	return ctx.Err()
}
