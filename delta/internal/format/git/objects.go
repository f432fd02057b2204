package git

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/format/git/pack"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/snapshot"
)

// maxWhole is the size up to which a tree or blob is one leaf in the store. A larger one is
// cut into chunks, and has a pointer to those.
const maxWhole = 128 << 10

// pointerKind takes the place of the type in the key of a pointer.
const pointerKind gitobject.Type = 7

// keyOf returns the store's key for a tree, a blob or a pointer. No kind is zero, so no
// key is the plain SHA-256 of bytes that somebody could choose.
func keyOf(id gitobject.ID, kind gitobject.Type) object.Hash {
	key := object.Hash(id.Sum)
	key[len(key)-1] ^= byte(kind)
	return key
}

// refOf returns a reference. Only deltapack's mirrors need ordinals, so all are 1.
func refOf(kind object.Kind, key object.Hash, size int) object.Ref {
	return object.Ref{Hash: key, Address: object.AddressOf(kind, 1), Size: int32(size)}
}

// objects is the store, seen as a place for git's trees and blobs.
type objects struct{ *depot.Depot }

func openObjects(env *format.Env) (objects, error) {
	d, err := depot.Open(env)
	return objects{d}, err
}

// stored is a tree or blob in the store.
type stored struct {
	kind gitobject.Type
	size int64
	tree.Content
}

func (o stored) encodePointer() []byte {
	return o.Ref.Append(object.AppendNumbers(nil, uint64(o.kind), uint64(o.size), uint64(o.Sparse)))
}

func decodePointer(data []byte) (o stored, err error) {
	d := object.NewDecoder(data)
	o.kind, o.size, o.Sparse = gitobject.Type(d.Number(uint64(gitobject.BlobType))), d.Int(pack.MaxObjectSize), d.Int(pack.MaxObjectSize)
	o.Ref = d.Ref()
	return o, d.End("pointer")
}

// emptyObjects has the type of each object with no content, which the store cannot hold.
var emptyObjects = sync.OnceValue(func() map[gitobject.ID]gitobject.Type {
	empty := map[gitobject.ID]gitobject.Type{}
	for _, algorithm := range []gitobject.Algorithm{gitobject.SHA1, gitobject.SHA256} {
		for _, kind := range []gitobject.Type{gitobject.TreeType, gitobject.BlobType} {
			id, _ := gitobject.Object{Type: kind}.ID(algorithm)
			empty[id] = kind
		}
	}
	return empty
})

// find looks up an object. Every error matches [pack.ErrMissing].
func (s objects) find(id gitobject.ID) (o stored, err error) {
	for _, o.kind = range []gitobject.Type{gitobject.BlobType, gitobject.TreeType} {
		key := keyOf(id, o.kind)
		if s.ViewKey(object.Leaf, key, func(data []byte) { o.size, o.Ref = int64(len(data)), refOf(object.Leaf, key, len(data)) }) == nil {
			return o, nil
		}
	}
	if s.ViewKey(object.Leaf, keyOf(id, pointerKind), func(data []byte) { o, err = decodePointer(data) }) == nil && err == nil {
		return o, nil
	}
	if kind, empty := emptyObjects()[id]; empty {
		return stored{kind: kind}, nil
	}
	return stored{}, missing(id)
}

// copy writes an object's content. If part of that is lost, the error matches [pack.ErrMissing].
func (s objects) copy(w io.Writer, o stored) error {
	chunks, err := tree.Chunks(s, &tree.Entry{Ref: o.Ref, Attr: snapshot.Attr{Size: o.size}})
	if err != nil {
		return lost(err)
	}
	var written int64
	for _, chunk := range append(chunks, tree.Extent{Offset: o.size}) {
		if hole := chunk.Offset - written; hole > 0 {
			_, err = io.CopyN(w, zeros{}, hole)
		}
		if written = chunk.Offset + chunk.Size; err == nil && chunk.Size > 0 {
			if viewErr := s.View(chunk.Ref, func(data []byte) { _, err = w.Write(data) }); viewErr != nil {
				return lost(viewErr)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// read returns an object's content, which the caller knows to be small enough.
func (s objects) read(o stored) ([]byte, error) {
	data := bytes.NewBuffer(make([]byte, 0, o.size))
	err := s.copy(data, o)
	return data.Bytes(), err
}

// isWhole reports whether all of an object's chunks are here.
func (s objects) isWhole(ctx context.Context, o stored) bool {
	return o.size <= maxWhole || s.Holds(ctx, o.Ref, object.Known{})
}

// readTree returns the entries of a tree that an earlier import has checked.
func (s objects) readTree(id gitobject.ID) (stored, []gitobject.Entry, error) {
	o, err := s.find(id)
	if err != nil {
		return o, nil, err
	}
	data, err := s.read(o)
	if err != nil {
		return o, nil, err
	}
	entries, err := gitobject.ParseTree(id.Algorithm, data)
	return o, entries, err
}

func lost(cause error) error {
	return fmt.Errorf("a part of the cached version %w: %w", pack.ErrMissing, cause)
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
