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

// headRoom is left before a pack's frames, and is enough for most tables.
const headRoom = 4 << 10

// Writer puts objects of one kind into packs. It compresses frames, and hashes packs, in parallel.
type Writer struct {
	kind object.Kind
	emit func(Pack, []byte) error

	frame         *frameJob
	first         uint64 // of frame
	frames, packs *pipeline.Queue
	spare         []*frameJob

	// The pack being filled. Its frames follow headRoom in data.
	table Table
	data  []byte
	plain int64
}

// frameJob is a frame, and the room for it as it is stored.
type frameJob struct {
	object.Frame
	stored []byte
}

// NewWriter returns a writer that gives each finished pack, in order, to emit, which
// may keep the bytes. The caller must call [Writer.Abandon] in the end.
func NewWriter(kind object.Kind, emit func(pack Pack, data []byte) error) *Writer {
	return &Writer{kind: kind, emit: emit, frame: new(frameJob), frames: pipeline.New(4 * runtime.GOMAXPROCS(0)), packs: pipeline.New(1)}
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
	add := func() error { return w.addFrame(first, frame) }
	var done bool
	if frame.stored, done = frame.AppendIncompressible(frame.stored[:0]); done { // That costs less than waking a thread.
		return w.frames.AddDone(add)
	}
	return w.frames.Add(func() (err error) {
		frame.stored, err = frame.AppendCompressed(frame.stored, packLevel)
		return err
	}, add)
}

func (w *Writer) addFrame(first uint64, frame *frameJob) error {
	if len(w.table) == 0 {
		w.data = slices.Grow(w.data, headRoom)[:headRoom]
	}
	w.table = append(w.table, Slot{First: first, Size: int64(len(frame.stored))})
	w.data, w.plain = append(w.data, frame.stored...), w.plain+int64(frame.Size())
	frame.Reset()
	w.spare = append(w.spare, frame)
	if len(w.data)-headRoom < PackTarget && len(w.table) < maxFrames {
		return w.packs.Poll()
	}
	return w.endPack()
}

func (w *Writer) endPack() error {
	if len(w.table) == 0 {
		return nil
	}
	table, data, pack := w.table, w.data, Pack{First: w.table[0].First, Plain: w.plain}
	if w.table, w.data, w.plain = nil, nil, 0; len(data) >= PackTarget { // More are likely to follow.
		w.data = (*sparePacks.Get().(*[]byte))[:0]
	}
	return w.packs.Add(func() error {
		head := table.encode(data[headRoom:])
		unused := max(headRoom-len(head), 0)
		data = slices.Replace(data[unused:], 0, headRoom-unused, head...)
		pack.Table, pack.Size = FileOf(head), int64(len(data))
		return nil
	}, func() error { return w.emit(pack, data) })
}

var sparePacks = sync.Pool{New: func() any { return new(make([]byte, 0, PackTarget+2*object.MaxFrameSize)) }}

// Recycle takes back the bytes of a pack that nothing reads any more.
func Recycle(data []byte) { sparePacks.Put(&data) }

// Flush ends the pack, however small it is. The writer stays usable.
func (w *Writer) Flush() error {
	if err := w.endFrame(); err != nil {
		return err
	}
	if err := w.frames.Finish(); err != nil {
		return err
	}
	if err := w.endPack(); err != nil {
		return err
	}
	return w.packs.Finish()
}

// Abandon waits for running work, and drops what was not flushed.
func (w *Writer) Abandon() {
	w.frames.Abandon()
	w.packs.Abandon()
}
