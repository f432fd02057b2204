package patch

import (
	"cmp"
	"runtime"
	"slices"

	"golang.org/x/sync/semaphore"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/window"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
	"github.com/deltafs/deltafs/internal/base/pipeline"
)

const (
	// A segment ends once its streams have segmentSize bytes, or its targets segmentTargets.
	// Larger ones compress better, but a client takes all of one or none.
	segmentSize, segmentTargets = 2 << 20, 64 << 20
	// makerMemory bounds what the windows and segments that are in the works hold together.
	makerMemory, segmentMemory = 240 << 20, 12*streamDictionary + 16<<20
	// A window of more than wholeLeaf bytes is left in the packs if it copies under a
	// leastCopied-th of them. The mirror would otherwise hold it twice, for little gain.
	wholeLeaf, leastCopied = 128 << 10, 16
)

// encoder turns jobs into segments, on all cores.
type encoder struct {
	*maker
	memory          *semaphore.Weighted
	windows, stores *pipeline.Queue
	// open is the segment that takes the next window, and streams are its own.
	open    *segment
	streams *window.Streams
	// done are the finished ones. They have room for so many more bytes.
	done []*segment
	room int
	// plain sums the streams of all windows so far.
	plain int64
	// work is how much more the windows may ask of a client.
	work int64
}

// encode returns segments that have at most room bytes together, and take at most so much work.
func (m *maker) encode(jobs []*job, room int, work int64) ([]*segment, error) {
	// A long job holds up the results of later ones, so the queue is deeper than the cores are many.
	cores := runtime.GOMAXPROCS(0)
	e := &encoder{
		maker: m, memory: semaphore.NewWeighted(makerMemory), windows: pipeline.New(4 * cores), stores: pipeline.New(cores),
		open: new(segment), streams: new(window.Streams), room: room, work: work,
	}
	defer e.windows.Abandon()
	defer e.stores.Abandon()
	var done, total int64
	for _, j := range jobs {
		total += int64(sizeOf(j.target.leaves))
	}
	m.progress(0, total)
	for _, j := range jobs {
		var encoded *window.Encoded
		err := e.windows.Add(func() error {
			return e.within(j.memory(), func() (err error) {
				encoded, err = j.encode(m.src)
				return err
			})
		}, func() error {
			done += int64(sizeOf(j.target.leaves))
			m.progress(done, total)
			return e.add(j, encoded)
		})
		if err != nil {
			return nil, err
		}
	}
	if err := e.windows.Finish(); err != nil {
		return nil, err
	}
	if err := e.closeSegment(brotliLimit); err != nil {
		return nil, err
	}
	err := e.stores.Finish()
	return e.done, err
}

// within runs work once so much memory is free.
func (e *encoder) within(memory int, work func() error) error {
	weight := int64(min(memory, makerMemory))
	if err := e.memory.Acquire(e.ctx, weight); err != nil {
		return err
	}
	defer e.memory.Release(weight)
	return work()
}

// memory estimates what encoding takes.
func (j *job) memory() int {
	size := 2*j.source.size + 2*j.target.size + match.Memory(j.source.size)
	if j.target.compressed {
		size += min(16*j.target.size, 100<<20) // A library may have to compress it again.
	}
	return size
}

// encode returns nil for a window that is better fetched from the packs.
func (j *job) encode(src object.Source) (*window.Encoded, error) {
	size := sizeOf(j.target.leaves)
	if len(j.source.leaves) == 0 && size > wholeLeaf {
		return nil, nil
	}
	var memory offheap.Arena
	defer memory.Free()
	var sides [2]window.Side
	for i, t := range []text{j.source, j.target} {
		data, err := appendLeaves(memory.Bytes(sizeOf(t.leaves))[:0], src, t.leaves)
		if err != nil {
			return nil, err
		}
		sides[i] = window.Side{Data: data, Programs: t.programs, Compressed: t.compressed}
	}
	var pieces []int
	for _, ref := range j.source.leaves {
		pieces = append(pieces, int(ref.Size))
	}
	encoded := window.Encode(sides[0], sides[1], pieces)
	if size > wholeLeaf && encoded.Copied < encoded.Size/leastCopied || encoded.Streams.Size() > maxStream/2-smallFile {
		return nil, nil
	}
	return &encoded, nil
}

// add puts a window in the open segment.
func (e *encoder) add(j *job, encoded *window.Encoded) error {
	// Compressing is slow. Once the patch is likely to be full, only what saves much gets a place.
	const muchSaved = 16
	if encoded == nil || encoded.Work > e.work || e.plain > 2*packfile.MaxPatchSize && encoded.Streams.Size() > sizeOf(j.target.leaves)/muchSaved {
		return nil
	}
	e.plain, e.work = e.plain+int64(encoded.Streams.Size()), e.work-encoded.Work
	// Text at most doubles as its digits are split off.
	if e.streams.Size() >= segmentSize || e.open.made >= segmentTargets || e.streams.Size()+encoded.Streams.Size() > maxStream/2-smallFile {
		if err := e.closeSegment(smallStream); err != nil {
			return err
		}
	}
	var named leaves
	for i, ref := range j.source.leaves {
		if encoded.Needed[i] {
			named.sources = append(named.sources, ref.Address)
		}
	}
	for i, ref := range j.target.leaves {
		if named.targets = append(named.targets, ref.Address); i < len(j.target.leaves)-1 {
			e.streams[window.Fields] = object.AppendNumbers(e.streams[window.Fields], uint64(ref.Size))
		}
	}
	for i, stream := range encoded.Streams {
		e.streams[i] = append(e.streams[i], stream...)
	}
	e.open.windows, e.open.made = append(e.open.windows, named), e.open.made+sizeOf(j.target.leaves)
	return nil
}

func (e *encoder) closeSegment(brotliForText int) error {
	s, streams := e.open, e.streams
	if e.open, e.streams = new(segment), new(window.Streams); len(s.windows) == 0 {
		return nil
	}
	return e.stores.Add(func() error {
		return e.within(segmentMemory, func() (err error) {
			s.stored, err = writeSegment(streams, brotliForText)
			return err
		})
	}, func() error {
		// Where there is no room for all, those go that make the least for their size.
		for e.done, e.room = append(e.done, s), e.room-len(s.stored); e.room < 0; {
			worst := slices.MinFunc(e.done, func(a, b *segment) int { return cmp.Compare(a.made/len(a.stored), b.made/len(b.stored)) })
			e.done, e.room = slices.DeleteFunc(e.done, func(s *segment) bool { return s == worst }), e.room+len(worst.stored)
		}
		return nil
	})
}
