package packfile

import (
	"runtime"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/pipeline"
)

// PackTarget is the size at which a pack is full.
const PackTarget = 8 << 20

// packLevel is the level of zstd. That of mksquashfs, 15, saves 3% and takes ten times as long.
const packLevel = 9

// Writer puts objects of one kind into packs, compressing them in parallel.
type Writer struct {
	kind object.Kind
	emit func(Pack, []byte) error

	frame *frameJob
	first uint64 // of frame
	queue *pipeline.Queue
	spare []*frameJob

	// The pack being filled.
	table  Table
	frames []byte
	plain  int64
}

// frameJob is a frame, and the room for it as it is stored.
type frameJob struct {
	object.Frame
	stored []byte
}

// NewWriter returns a writer that gives each finished pack, in order, to emit, which
// may keep the bytes. The caller must call [Writer.Abandon] in the end.
func NewWriter(kind object.Kind, emit func(pack Pack, data []byte) error) *Writer {
	return &Writer{kind: kind, emit: emit, frame: new(frameJob), queue: pipeline.New(4 * runtime.GOMAXPROCS(0))}
}

// Add appends an object. Ordinals must rise.
func (w *Writer) Add(ordinal uint64, data []byte) error {
	if !w.frame.Fits(w.kind, len(data)) {
		if err := w.endFrame(); err != nil {
			return err
		}
	}
	if w.frame.Len() == 0 {
		w.first = ordinal
	}
	w.frame.Add(data)
	return nil
}

func (w *Writer) endFrame() error {
	frame, first := w.frame, w.first
	if frame.Len() == 0 {
		return nil
	}
	if w.frame = new(frameJob); len(w.spare) > 0 {
		w.frame, w.spare = w.spare[len(w.spare)-1], w.spare[:len(w.spare)-1]
	}
	return w.queue.Add(func() (err error) {
		frame.stored, err = frame.AppendCompressed(frame.stored[:0], packLevel)
		return err
	}, func() error {
		w.table = append(w.table, Slot{First: first, Size: int64(len(frame.stored))})
		w.frames, w.plain = append(w.frames, frame.stored...), w.plain+int64(frame.Size())
		frame.Reset()
		w.spare = append(w.spare, frame)
		if len(w.frames) < PackTarget && len(w.table) < maxFrames {
			return nil
		}
		return w.endPack()
	})
}

func (w *Writer) endPack() error {
	if len(w.table) == 0 {
		return nil
	}
	head := w.table.encode(w.frames)
	pack := Pack{Table: FileOf(head), First: w.table[0].First, Size: int64(len(head) + len(w.frames)), Plain: w.plain}
	data := slices.Insert(w.frames, 0, head...)
	w.table, w.frames, w.plain = w.table[:0], nil, 0
	if len(data) >= PackTarget { // More are likely to follow.
		w.frames = (*sparePacks.Get().(*[]byte))[:0]
	}
	return w.emit(pack, data)
}

var sparePacks = sync.Pool{New: func() any { return new(make([]byte, 0, PackTarget+2*object.MaxFrameSize)) }}

// Recycle takes back the bytes of a pack that nothing reads any more.
func Recycle(data []byte) { sparePacks.Put(&data) }

// Flush ends the pack, however small it is. The writer stays usable.
func (w *Writer) Flush() error {
	if err := w.endFrame(); err != nil {
		return err
	}
	if err := w.queue.Finish(); err != nil {
		return err
	}
	return w.endPack()
}

// Abandon waits for running work, and drops what was not flushed.
func (w *Writer) Abandon() { w.queue.Abandon() }
