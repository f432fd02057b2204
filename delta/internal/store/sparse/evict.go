package sparse

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	// Chunks are evicted an extent at a time, by punching a hole. An extent has about
	// extentSize bytes, or more if a file would otherwise have too many.
	extentSize = 256 << 10
	maxExtents = 1 << 16
	// diskBlock is the usual unit in which a filesystem frees space.
	diskBlock = 4 << 10
)

// eviction is the part of a File that gives up chunks to a quota.
type eviction struct {
	extentChunks int
	lastUse      []atomic.Int64 // For each extent; nil without a quota.
	// punching is held to make holes, and shared by whatever reads or writes chunks.
	punching sync.RWMutex
}

func (f *File) initEviction() {
	if f.config.Quota == nil || f.presence == nil {
		return
	}
	f.extentChunks = f.chunksIn(max(min(extentSize, f.config.Quota.Unit()), f.config.Size/maxExtents))
	f.lastUse = make([]atomic.Int64, (len(f.chunks)+f.extentChunks-1)/f.extentChunks)
	if info, err := f.data.Stat(); err == nil {
		for extent := range f.lastUse {
			f.lastUse[extent].Store(info.ModTime().UnixNano())
		}
	}
}

// Missing returns how many bytes of some ranges are not here.
func (f *File) Missing(ranges ...byterange.Range) (bytes int64) {
	for _, s := range f.merge(ranges) {
		for chunk := s.start; chunk < s.end; chunk++ {
			if !f.HasChunk(chunk) {
				bytes += f.length(span{chunk, chunk + 1})
			}
		}
	}
	return bytes
}

func (f *File) touch(s span) {
	if f.lastUse == nil {
		return
	}
	now := time.Now().UnixNano()
	for extent := s.start / f.extentChunks; extent*f.extentChunks < s.end; extent++ {
		f.lastUse[extent].Store(now)
	}
}

// Victims implements [quota.Holder]. Whoever opens a file offers it to the quota.
func (f *File) Victims(quota.Pins) []quota.Victim { return f.VictimsOutside() }

// VictimsOutside lists what is here of the file, but for some ranges.
func (f *File) VictimsOutside(spared ...byterange.Range) (victims []quota.Victim) {
	kept := f.merge(spared)
	evictable := func(chunk int) bool {
		i, _ := slices.BinarySearchFunc(kept, chunk, func(s span, chunk int) int { return s.end - 1 - chunk })
		return f.HasChunk(chunk) && (i == len(kept) || !kept[i].holds(chunk))
	}
	for i := range f.lastUse {
		extent := span{i * f.extentChunks, min((i+1)*f.extentChunks, len(f.chunks))}
		victim := quota.Victim{LastUse: f.lastUse[i].Load()}
		for chunk := extent.start; chunk < extent.end; chunk++ {
			if evictable(chunk) {
				victim.Bytes += f.length(span{chunk, chunk + 1})
			}
		}
		if victim.Bytes > 0 {
			victim.Evict = func() error { return f.evict(extent, evictable) }
			victims = append(victims, victim)
		}
	}
	return victims
}

func (f *File) evict(extent span, evictable func(chunk int) bool) error {
	f.punching.Lock()
	defer f.punching.Unlock()
	if f.closed.Err() != nil {
		return fs.ErrClosed
	}
	for chunk := extent.start; chunk < extent.end; chunk++ {
		if !evictable(chunk) {
			continue
		}
		run := f.runFrom(chunk, extent.end, evictable)
		// The map goes first, so that a kill leaves no hole that looks like damage.
		if err := f.presence.clear(run); err != nil {
			return err
		}
		f.forgetRun(run)
		if err := f.punch(run); err != nil {
			return err
		}
		chunk = run.end
	}
	return nil
}

// forgetRun makes chunks missing, and takes them out of the account of guesses.
func (f *File) forgetRun(run span) {
	for chunk := run.start; chunk < run.end; chunk++ {
		if chunkState(f.chunks[chunk].Swap(0))&demanded != 0 {
			reduce(&f.asked, int64(f.config.ChunkSize))
		}
		f.missing.Add(1)
	}
	reduce(&f.requested, f.length(run))
}

func reduce(count *atomic.Int64, by int64) { count.Add(-min(by, count.Load())) }

// punch frees a run's space, with that of the blocks which it shares with missing chunks.
func (f *File) punch(run span) error {
	from, to := f.offset(run.start), f.offset(run.end)
	if before := from % diskBlock; f.Missing(byterange.Range{Offset: from - before, Length: before}) >= f.length(f.spanOf(from-before, before)) {
		from -= before
	}
	if after := -to & (diskBlock - 1); f.Missing(byterange.Range{Offset: to, Length: after}) >= f.length(f.spanOf(to, after)) {
		to += after
	}
	err := unix.Fallocate(int(f.data.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, from, to-from)
	if err != nil {
		err = &fs.PathError{Op: "free space in", Path: f.config.Path, Err: err}
		f.trouble(err)
	}
	return err
}

// Unopened returns all of a lazy file as one victim, unless it is open. Evicting removes it.
func Unopened(path, mapPath string) (victim quota.Victim, ok bool) {
	alone := func(work func(presence *os.File) error) error {
		presence, err := os.OpenFile(mapPath, os.O_RDWR, 0)
		if err != nil {
			return err
		}
		defer presence.Close()
		if err := unix.Flock(int(presence.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
			return err
		}
		return work(presence)
	}
	victim.Evict = func() error {
		return alone(func(presence *os.File) error {
			return errors.Join(presence.Truncate(0), os.Remove(path), os.Remove(mapPath))
		})
	}
	err := alone(func(*os.File) error {
		info, err := os.Stat(path)
		if err == nil {
			victim.LastUse, victim.Bytes = info.ModTime().UnixNano(), quota.Usage(path)+quota.Usage(mapPath)
		}
		return err
	})
	return victim, err == nil
}
