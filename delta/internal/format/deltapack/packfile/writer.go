package packfile

import (
	"runtime"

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

	frame *object.Frame
	first uint64 // of frame
	queue *pipeline.Queue

	// The pack being filled.
	table  Table
	frames []byte
	plain  int64
}

// NewWriter returns a writer that gives each finished pack, in order, to emit, which
// may keep the bytes. The caller must call [Writer.Abandon] in the end.
func NewWriter(kind object.Kind, emit func(pack Pack, data []byte) error) *Writer {
	return &Writer{kind: kind, emit: emit, frame: new(object.Frame), queue: pipeline.New(2 * runtime.GOMAXPROCS(0))}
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
	w.frame = new(object.Frame)
	var stored []byte
	return w.queue.Add(func() (err error) {
		stored, err = frame.Compress(packLevel)
		return err
	}, func() error {
		w.table = append(w.table, Slot{First: first, Size: int64(len(stored))})
		w.frames, w.plain = append(w.frames, stored...), w.plain+int64(frame.Size())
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
	data := append(head, w.frames...)
	w.table, w.frames, w.plain = w.table[:0], w.frames[:0], 0
	return w.emit(pack, data)
}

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
