package git

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/format/git/pack"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

// A pointer of Git LFS is shorter than maxLFSPointer, and starts with lfsPrefix.
const (
	maxLFSPointer = 1024
	lfsPrefix     = "version https://git-lfs.github.com/spec/v1\n"
)

// writer moves the objects that a tree needs from a pack to the store.
type writer struct {
	objects
	ctx      context.Context
	unpacked *pack.Unpacker
	builder  tree.Builder
	// whole takes nothing in the store for granted: an object counts as there only if it can be read.
	whole bool
	// git's trees are compressed apart from the files, since no reader of a mount wants them.
	files, trees *depot.Intake
	// large has the objects that were cut into chunks, or found to have all of theirs.
	large map[gitobject.ID]stored
	// arrived counts the bytes of files that the store did not have.
	arrived int64
	buf     []byte
}

func newWriter(ctx context.Context, s objects, unpacked *pack.Unpacker, whole bool) *writer {
	if whole {
		s.DropFrames() // What is in memory says nothing of what is on the disk.
	}
	w := &writer{
		objects: s, ctx: ctx, unpacked: unpacked, whole: whole,
		files: s.NewIntake(), trees: s.NewIntake(), large: map[gitobject.ID]stored{},
	}
	w.builder.Sink = w
	return w
}

// Put implements [object.Sink], for the pages of directories and the parts of large objects.
func (w *writer) Put(kind object.Kind, data []byte) (object.Ref, error) {
	ref := object.Ref{Hash: object.Sum(data), Address: object.AddressOf(kind, uint64(plainKey)), Size: int32(len(data))}
	return ref, w.add(w.files, ref, data)
}

func (w *writer) add(in *depot.Intake, ref object.Ref, data []byte) error {
	if w.Has(ref) && (!w.whole || w.View(ref, func([]byte) {}) == nil) {
		return nil
	}
	if in == w.files && !ref.IsNode() {
		w.arrived += int64(len(data))
	}
	return in.AddAs(ref.Address.Kind(), ref.Hash, data)
}

// flush makes all that was put durable.
func (w *writer) flush() error {
	if err := errors.Join(w.files.Flush(), w.trees.Flush()); err != nil {
		return err
	}
	return w.Store.Flush()
}

// put makes sure that the store has an object. A small one from the pack is left in w.buf.
func (w *writer) put(id gitobject.ID, want gitobject.Type) (o stored, err error) {
	w.buf = w.buf[:0]
	o, known := w.large[id]
	kind, content, inPack := w.unpacked.Open(id)
	switch {
	case known:
	case inPack && kind == want:
		o, err = w.putContent(id, kind, content)
	case inPack:
		o.kind = kind
	default:
		if o, err = w.find(id); err == nil && o.size > maxWhole && !w.Holds(w.ctx, o.Ref, object.Known{}) {
			err = missing(id)
		}
	}
	if err == nil && o.kind != want {
		return o, gitobject.Invalid("object %s is a %s, where a %s belongs", id, o.kind, want)
	}
	if err == nil && o.size > maxWhole {
		w.large[id] = o
	}
	return o, err
}

func (w *writer) putContent(id gitobject.ID, kind gitobject.Type, content *io.SectionReader) (o stored, err error) {
	o.kind, o.size = kind, content.Size()
	in := w.trees
	if kind == gitobject.BlobType {
		in = w.files
	}
	switch {
	case o.size == 0:
		return o, nil
	case o.size <= maxWhole:
		o.Ref = refOf(id, kind, int(o.size))
		w.buf, o.own = slices.Grow(w.buf, int(o.size))[:o.size], o.Ref
		if _, err := content.ReadAt(w.buf, 0); err != nil {
			return o, err
		}
		return o, w.add(in, o.Ref, w.buf)
	}
	if o.Content, err = w.builder.PutFile(w.ctx, content); err != nil {
		return o, err
	}
	pointer := o.encodePointer()
	o.own = refOf(id, pointerKey, len(pointer))
	return o, w.add(w.trees, o.own, pointer)
}

// putAndRead is put for an object whose content is needed, and may have at most limit bytes.
// The content is valid until the next call.
func (w *writer) putAndRead(id gitobject.ID, want gitobject.Type, limit int64) (own object.Ref, data []byte, err error) {
	o, err := w.put(id, want)
	if err != nil || int64(len(w.buf)) == o.size && o.size <= limit {
		return o.own, w.buf, err
	}
	if o.size > limit {
		return own, nil, gitobject.Invalid("the %s %s has more than %d bytes", want, id, limit)
	}
	all := bytes.NewBuffer(make([]byte, 0, o.size+bytes.MinRead))
	if _, content, inPack := w.unpacked.Open(id); inPack {
		_, err = all.ReadFrom(content)
	} else {
		err = w.copy(all, o)
	}
	return o.own, all.Bytes(), err
}

// isLFSPointer reports whether the last object was put from the pack, and is one.
func (w *writer) isLFSPointer() bool {
	return len(w.buf) < maxLFSPointer && bytes.HasPrefix(w.buf, []byte(lfsPrefix))
}
