package rebuild

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/store/draft"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

const (
	niceness    = 10
	trialBlocks = 3
)

// maker follows recipes.
type maker struct {
	old      *squashfs.Reader
	oldBytes io.ReaderAt
	settings blockcodec.Settings
	guesser  *draft.Guesser
	// offset is where the new SquashFS starts in its file.
	offset int64
}

// buffers belongs to one goroutine.
type buffers struct {
	plain, stored []byte
	compressing   time.Duration
}

func (m *maker) extentOf(r *recipe) byterange.Range {
	return byterange.Range{Offset: m.offset + r.block.Offset, Length: int64(r.block.Length)}
}

func (m *maker) extentsOf(recipes []*recipe) []byterange.Range {
	extents := make([]byterange.Range, len(recipes))
	for i, r := range recipes {
		extents[i] = m.extentOf(r)
	}
	return extents
}

// checkCompressor returns why the new image's blocks cannot be compressed here. If the
// old image has the same settings, a few of its blocks must come out bit for bit.
func (m *maker) checkCompressor() error {
	if err := m.settings.Available(); err != nil || m.old.Header().Compression != m.settings {
		return err
	}
	blocks, err := m.old.Blocks()
	if err != nil {
		return err
	}
	blocks = slices.DeleteFunc(blocks, func(b squashfs.Block) bool { return !b.Compressed || b.Kind > squashfs.FragmentBlock })
	trials := min(trialBlocks, len(blocks))
	for i := range trials {
		if err := m.tryOn(blocks[i*len(blocks)/trials]); err != nil {
			return err
		}
	}
	return nil
}

func (m *maker) tryOn(block squashfs.Block) error {
	want := make([]byte, block.Length)
	if _, err := m.oldBytes.ReadAt(want, block.Offset); err != nil {
		return err
	}
	plain, err := m.old.Content(block)
	if err != nil {
		return err
	}
	got, err := m.settings.Encode(nil, plain)
	if err == nil && !bytes.Equal(got, want) {
		return errors.New("the system's compressor gives other bytes than the mirror's")
	}
	return err
}

// makeAll follows the chosen recipes, which are among the planned. In the same pass over the
// old image it hashes the pieces of the others, for sharedRuns.
func (m *maker) makeAll(ctx context.Context, chosen, planned []*recipe) error {
	var checksLeft atomic.Int64
	for _, r := range chosen {
		if r.chosen = true; r.needsCompressor() {
			checksLeft.Add(checksPerCompression)
		}
	}
	return onAllCores(ctx, planned, func(ctx context.Context, r *recipe, b *buffers) error {
		if r.chosen {
			if err := m.make(ctx, r, b); err != nil {
				return err
			}
		}
		if !r.made && slices.ContainsFunc(r.pieces, piece.mayStay) && checksLeft.Add(-1) >= 0 {
			m.sumPieces(r, b)
		}
		return ctx.Err()
	})
}

// onAllCores visits each recipe, at low priority.
func onAllCores(ctx context.Context, recipes []*recipe, visit func(context.Context, *recipe, *buffers) error) error {
	var claimed atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for range runtime.GOMAXPROCS(0) {
		group.Go(func() error {
			lowerPriority()
			var buffers buffers
			for n := claimed.Add(1); n <= int64(len(recipes)); n = claimed.Add(1) {
				if err := visit(ctx, recipes[n-1], &buffers); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// lowerPriority gives the goroutine a thread that ends with it, because only root could
// raise the priority again. The main thread cannot end, and is left as it is.
func lowerPriority() {
	runtime.LockOSThread()
	thread := syscall.Gettid()
	if thread == syscall.Getpid() {
		runtime.UnlockOSThread()
		return
	}
	// The system call reports 20 minus the niceness.
	if inverted, err := syscall.Getpriority(syscall.PRIO_PROCESS, thread); err == nil {
		_ = syscall.Setpriority(syscall.PRIO_PROCESS, thread, 20-inverted+niceness)
	}
}

// make writes a block if it comes out at the length that the tables give. One that
// does not, or whose old bytes are unreadable, is left to be fetched.
func (m *maker) make(ctx context.Context, r *recipe, b *buffers) error {
	if r.made || ctx.Err() != nil {
		return ctx.Err()
	}
	stored, err := m.produce(r, b)
	if r.made = err == nil && len(stored) == r.block.Length; !r.made {
		return nil
	}
	r.sum = sha256.Sum256(stored)
	return m.guesser.Guess(stored, m.extentOf(r).Offset)
}

func (m *maker) produce(r *recipe, b *buffers) (stored []byte, err error) {
	if r.twin.Length > 0 {
		b.stored = slices.Grow(b.stored[:0], r.twin.Length)[:r.twin.Length]
		_, err := m.oldBytes.ReadAt(b.stored, r.twin.Offset)
		return b.stored, err
	}
	b.plain = slices.Grow(b.plain[:0], r.plainLength)[:r.plainLength]
	for _, p := range r.pieces {
		if _, err := m.old.ReadAt(p.file, b.plain[p.at:p.at+p.length], p.from); err != nil {
			return nil, err
		}
	}
	if !r.block.Compressed {
		return b.plain, nil
	}
	start := time.Now()
	b.stored, err = m.settings.Encode(b.stored[:0], b.plain)
	b.compressing += time.Since(start)
	return b.stored, err
}
