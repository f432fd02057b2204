// Package object defines the objects that a deltapack tree is made of, and walks the
// graph that they form. docs/formats/deltapack.md specifies the bytes.
//
// An object is a leaf, which is plain bytes, or a node, which has a body and refers to
// other objects. A reference has the object's SHA-256, which vouches for it, and its
// address, which says where a mirror keeps it. This package does not know what bodies mean.
package object

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
)

// The limits of one object.
const (
	MaxSize    = 1 << 20
	MaxRefs    = 4096
	MaxAddress = 1<<48 - 1
)

// ErrInvalid marks bytes that break the format's rules or limits.
var ErrInvalid = errors.New("invalid deltapack data")

// Invalid returns an error that matches [ErrInvalid].
func Invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// Hash is the SHA-256 of an object.
type Hash [sha256.Size]byte

// Sum hashes an object.
func Sum(data []byte) Hash { return sha256.Sum256(data) }

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// Kind tells leaves from nodes. A mirror numbers and packs each kind by itself.
type Kind uint8

// The kinds, and their count.
const (
	Leaf Kind = iota
	Node
	Kinds
)

// Address is an object's kind and its ordinal: its number, from 1, among the objects
// of that kind that a repository was ever given. Repacking never changes it.
type Address uint64

// AddressOf returns the address with the given parts.
func AddressOf(kind Kind, ordinal uint64) Address { return Address(ordinal<<1 | uint64(kind)) }

// Kind returns the kind of the object.
func (a Address) Kind() Kind { return Kind(a & 1) }

// Ordinal returns the object's number among its kind.
func (a Address) Ordinal() uint64 { return uint64(a >> 1) }

// Ref refers to an object. The zero value refers to none.
type Ref struct {
	Hash    Hash
	Address Address
	Size    int32
}

// IsZero reports whether r refers to nothing.
func (r Ref) IsZero() bool { return r.Address == 0 }

// IsNode reports whether r refers to a node.
func (r Ref) IsNode() bool { return r.Address.Kind() == Node }

// Append appends the form that a reference has outside nodes.
func (r Ref) Append(b []byte) []byte {
	return append(AppendNumbers(b, uint64(r.Address), uint64(r.Size)), r.Hash[:]...)
}

// Source gives the bytes of objects, checked against their hashes.
type Source interface {
	// View calls use with an object's bytes, which use must neither change nor keep.
	View(ref Ref, use func(data []byte)) error
}

// SourceFunc is a function that is a [Source].
type SourceFunc func(ref Ref, use func(data []byte)) error

// View implements [Source].
func (f SourceFunc) View(ref Ref, use func(data []byte)) error { return f(ref, use) }

// Sink takes objects, and returns references to them. It does not keep data.
type Sink interface {
	Put(kind Kind, data []byte) (Ref, error)
}

// Links is a decoded node.
type Links struct {
	Refs []Ref
	Body []byte
}

// ReadNode fetches and decodes a node.
func ReadNode(src Source, ref Ref) (n Links, err error) {
	if !ref.IsNode() {
		return n, Invalid("object %s is a leaf where a node belongs", ref.Hash)
	}
	var invalid error
	if err := src.View(ref, func(data []byte) { n, invalid = DecodeNode(data) }); err != nil {
		return n, err
	}
	if invalid != nil {
		return n, fmt.Errorf("object %s: %w", ref.Hash, invalid)
	}
	return n, nil
}

// DecodeNode returns a node that does not point into data.
func DecodeNode(data []byte) (Links, error) {
	d := NewDecoder(data)
	n := d.skeleton()
	for i := range n.Refs {
		d.identity(&n.Refs[i])
	}
	return n, d.End("node")
}

// DecodeSkeleton returns a node whose references have only their addresses.
func DecodeSkeleton(data []byte) (Links, error) {
	d := NewDecoder(data)
	n := d.skeleton()
	return n, d.End("node")
}

func (d *Decoder) skeleton() Links {
	n := Links{Refs: make([]Ref, d.Count(MaxRefs))}
	for i := range n.Refs {
		n.Refs[i].Address = d.address()
	}
	n.Body = append(n.Body, d.Bytes(MaxSize)...)
	return n
}

// AppendSkeleton appends the node without the sizes and hashes of its references,
// which is what a patch sends of it.
func (n Links) AppendSkeleton(b []byte) []byte {
	b = binary.AppendUvarint(b, uint64(len(n.Refs)))
	for _, ref := range n.Refs {
		b = binary.AppendUvarint(b, uint64(ref.Address))
	}
	return AppendBytes(b, n.Body)
}

// Append appends the node as an object.
func (n Links) Append(b []byte) []byte {
	const usualRefSize = 38
	b = n.AppendSkeleton(slices.Grow(b, len(n.Body)+usualRefSize*len(n.Refs)))
	for i := range n.Refs {
		b = append(binary.AppendUvarint(b, uint64(n.Refs[i].Size)), n.Refs[i].Hash[:]...)
	}
	return b
}
