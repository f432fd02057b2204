package tree

import (
	"fmt"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// Extent is a stretch of a file: a chunk, a list of lower extents, or a hole, whose
// reference is zero.
type Extent struct {
	Ref          object.Ref
	Offset, Size int64
}

func (e Extent) end() int64 { return e.Offset + e.Size }

// The types of a list's items.
const (
	itemChunk = iota
	itemList
	itemHole
)

func encodeList(extents []Extent) object.Links {
	n := object.Links{Body: object.AppendNumbers(nil, uint64(len(extents)))}
	for _, e := range extents {
		switch {
		case e.Ref.IsZero():
			n.Body = object.AppendNumbers(n.Body, itemHole, uint64(e.Size))
			continue
		case e.Ref.IsNode():
			n.Body = object.AppendNumbers(n.Body, itemList, uint64(e.Size))
		default:
			n.Body = object.AppendNumbers(n.Body, itemChunk)
		}
		n.Refs = append(n.Refs, e.Ref)
	}
	return n
}

// readList returns the items of a list, with offsets from the list's own start.
func readList(src object.Source, ref object.Ref) ([]Extent, error) {
	n, err := object.ReadNode(src, ref)
	if err != nil {
		return nil, err
	}
	extents, err := decodeList(n)
	if err != nil {
		return nil, fmt.Errorf("object %s: %w", ref.Hash, err)
	}
	return extents, nil
}

func decodeList(n object.Links) ([]Extent, error) {
	d := newNodeDecoder(n)
	extents := make([]Extent, d.Count(maxItems))
	var offset int64
	for i := range extents {
		e, item := &extents[i], d.Number(itemHole)
		if item != itemHole {
			e.Ref = d.nextRef()
			d.Require(e.Ref.IsNode() == (item == itemList))
		}
		if e.Offset, e.Size = offset, int64(e.Ref.Size); item != itemChunk {
			e.Size = d.Int(MaxFileSize)
		}
		d.Require(e.Size > 0)
		offset += e.Size
	}
	d.Require(len(extents) > 0)
	return extents, d.end("list of chunks")
}

// IsList reports whether a node can be read as a list of chunks.
func IsList(n object.Links) bool {
	_, err := decodeList(n)
	return err == nil
}

// listReader gives the items of a list, which the caller must not change.
type listReader func(object.Ref) ([]Extent, error)

// below returns the items of the list that e stands for, which has height lists above it.
func (read listReader) below(e Extent, height int) ([]Extent, error) {
	items, err := read(e.Ref)
	if err == nil && (items[len(items)-1].end() != e.Size || height > maxHeight) {
		return nil, object.Invalid("the list of chunks %s has the wrong length or lies too deep", e.Ref.Hash)
	}
	return items, err
}

// eachExtent calls visit with the chunks and holes of e that end after from, in order,
// until it returns false.
func eachExtent(read listReader, e Extent, from int64, height int, visit func(Extent) bool) (more bool, err error) {
	if !e.Ref.IsNode() {
		return e.end() <= from || visit(e), nil
	}
	items, err := read.below(e, height)
	if err != nil {
		return false, err
	}
	for _, item := range items {
		if item.Offset += e.Offset; item.end() <= from {
			continue
		}
		if more, err := eachExtent(read, item, from, height+1, visit); !more {
			return false, err
		}
	}
	return true, nil
}

func (e *Entry) extent() Extent { return Extent{Ref: e.Ref, Size: e.Size} }

// Chunks returns the chunks of a regular file in order, without its holes.
func Chunks(src object.Source, file *Entry) (chunks []Extent, err error) {
	read := func(ref object.Ref) ([]Extent, error) { return readList(src, ref) }
	_, err = eachExtent(read, file.extent(), 0, 0, func(e Extent) bool {
		if !e.Ref.IsZero() {
			chunks = append(chunks, e)
		}
		return true
	})
	return chunks, err
}
