package git

import (
	"cmp"
	"fmt"
	"io"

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

// The ordinal in a reference says what its key is. Those of git's objects are their types,
// and those of submodules [gitobject.CommitType].
const (
	// plainKey is the SHA-256 of a page, a list or a chunk.
	plainKey   gitobject.Type = 5
	pointerKey gitobject.Type = 7
)

// refOf returns the reference to a git object or its pointer. No kind is zero, so no key is
// the plain SHA-256 of bytes that somebody could choose.
func refOf(id gitobject.ID, kind gitobject.Type, size int) object.Ref {
	ref := object.Ref{Hash: id.Sum, Address: object.AddressOf(object.Leaf, uint64(kind)), Size: int32(size)}
	if ref.Hash[len(ref.Hash)-1] ^= byte(kind); kind == pointerKey {
		ref.Address = object.AddressOf(object.Node, uint64(kind))
	}
	return ref
}

func keyKindOf(ref object.Ref) gitobject.Type { return gitobject.Type(ref.Address.Ordinal()) }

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
	// own lies under the object's name. It is the content, a pointer, or zero if that is empty.
	own object.Ref
	tree.Content
}

func (o stored) encodePointer() []byte {
	n := object.Links{Body: object.AppendNumbers(nil, uint64(o.kind), uint64(o.size), uint64(o.Sparse))}
	if !o.Ref.IsZero() {
		n.Refs = []object.Ref{o.Ref}
	}
	return n.Append(nil)
}

func decodePointer(data []byte) (o stored, err error) {
	n, err := object.DecodeNode(data)
	d := object.NewDecoder(n.Body)
	o.kind, o.size, o.Sparse = gitobject.Type(d.Number(uint64(gitobject.BlobType))), d.Int(pack.MaxObjectSize), d.Int(pack.MaxObjectSize)
	if len(n.Refs) > 0 {
		o.Ref = n.Refs[0]
	}
	return o, cmp.Or(err, d.End("pointer"))
}

// emptyType returns the type of an object with no content, which the store cannot hold, or 0 for any other.
func emptyType(id gitobject.ID) gitobject.Type {
	for _, kind := range []gitobject.Type{gitobject.BlobType, gitobject.TreeType} {
		if empty, _ := (gitobject.Object{Type: kind}).ID(id.Algorithm); empty == id {
			return kind
		}
	}
	return 0
}

// find looks up an object. Every error matches [pack.ErrMissing].
func (s objects) find(id gitobject.ID) (o stored, err error) {
	for _, kind := range []gitobject.Type{gitobject.BlobType, gitobject.TreeType, pointerKey} {
		own := refOf(id, kind, 0)
		absent := s.ViewKey(own.Address.Kind(), own.Hash, func(data []byte) {
			own.Size = int32(len(data))
			if o = (stored{kind: kind, size: int64(len(data)), Content: tree.Content{Ref: own}}); kind == pointerKey {
				o, err = decodePointer(data)
			}
		})
		if o.own = own; absent == nil && err == nil {
			return o, nil
		}
	}
	if kind := emptyType(id); kind != 0 {
		return stored{kind: kind}, nil
	}
	return stored{}, missing(id)
}

// copy writes an object's content. If part of that is lost, the error matches [pack.ErrMissing].
func (s objects) copy(w io.Writer, o stored) error {
	src := object.SourceFunc(func(ref object.Ref, use func([]byte)) error { return lost(s.View(ref, use)) })
	chunks, err := tree.Chunks(src, &tree.Entry{Ref: o.Ref, Attr: snapshot.Attr{Size: o.size}})
	if err == nil {
		_, err = io.CopyN(w, tree.OpenChunks(src, chunks, o.size), o.size)
	}
	return err
}

// matches is that of a [depot.Verifier], for the objects of the tip.
func (t *tip) matches(ref object.Ref, data []byte) bool {
	switch kind := keyKindOf(ref); kind {
	case gitobject.BlobType, gitobject.TreeType:
		id, _ := gitobject.Object{Type: kind, Data: data}.ID(t.id.Algorithm)
		return refOf(id, kind, len(data)) == ref
	case plainKey:
		return object.Sum(data) == ref.Hash
	}
	return true // It has only the store's own checksum.
}

func lost(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("a part of the cached version %w: %w", pack.ErrMissing, cause)
}
