package tree

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"

	"github.com/restic/chunker"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

// A file of up to wholeFile bytes is one chunk. A larger one is cut by content, into
// chunks of some 90 kB. Changing these numbers would stop new versions from sharing
// chunks with those that are already published.
const (
	wholeFile                      = 128 << 10
	minChunk, maxChunk             = 32 << 10, 256 << 10
	averageBits                    = 16
	polynomial         chunker.Pol = 0x3da3358b4dc173
)

var zeros [maxChunk]byte

// cutter holds the buffers for cutting one file after another.
type cutter struct {
	chunker *chunker.Chunker
	chunk   []byte
}

type fileReader struct {
	snap snapshot.Snapshot
	file snapshot.Node
}

func (f fileReader) ReadAt(p []byte, off int64) (int, error) { return f.snap.ReadAt(f.file, p, off) }

// PutFile stores the bytes of a regular file that is not empty.
func (b *Builder) PutFile(ctx context.Context, in *io.SectionReader) (Content, error) {
	return b.putSparse(ctx, in, func(off int64) (int64, int64, error) { return off, in.Size(), nil })
}

// putSparse is PutFile for a file whose holes nextData finds, as [snapshot.NextData] does.
// It makes the same objects.
func (b *Builder) putSparse(ctx context.Context, in *io.SectionReader, nextData func(off int64) (start, end int64, err error)) (content Content, err error) {
	c, size := &b.cutter, in.Size()
	if c.chunker == nil {
		c.chunker, c.chunk = chunker.New(nil, polynomial), make([]byte, maxChunk)
	}
	if size <= wholeFile {
		if _, err := io.ReadFull(in, c.chunk[:size]); err != nil {
			return content, err
		}
		content.Ref, err = b.putChunk(ctx, c.chunk[:size])
		return content, err
	}
	c.startAt(in, 0)
	var extents []Extent
	for off, dataStart, dataEnd := int64(0), int64(0), int64(0); off < size; {
		if off >= dataEnd {
			if dataStart, dataEnd, err = nextData(off); err != nil {
				return content, err
			}
		}
		// The chunker cuts zeros into chunks of the least size, and carries nothing over a cut.
		e := Extent{Size: (dataStart - off) / minChunk * minChunk}
		if e.Size >= maxChunk {
			c.startAt(in, off+e.Size)
		} else if e, err = b.putNextChunk(ctx); err != nil {
			return content, err
		}
		if off += e.Size; e.Ref.IsZero() {
			content.Sparse += e.Size
		}
		if last := len(extents) - 1; last >= 0 && e.Ref.IsZero() && extents[last].Ref.IsZero() {
			extents[last].Size += e.Size
		} else {
			extents = append(extents, e)
		}
	}
	content.Ref, err = b.putLists(extents)
	return content, err
}

func (c *cutter) startAt(in *io.SectionReader, off int64) {
	c.chunker.ResetWithBoundaries(io.NewSectionReader(in, off, in.Size()-off), polynomial, minChunk, maxChunk)
	c.chunker.SetAverageBits(averageBits)
}

// putNextChunk returns a hole for a chunk of zeros.
func (b *Builder) putNextChunk(ctx context.Context) (Extent, error) {
	chunk, err := b.cutter.chunker.Next(b.cutter.chunk)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	e := Extent{Size: int64(chunk.Length)}
	if err == nil && !bytes.Equal(chunk.Data, zeros[:e.Size]) {
		e.Ref, err = b.putChunk(ctx, chunk.Data)
	}
	return e, cmp.Or(err, ctx.Err())
}

func (b *Builder) putChunk(ctx context.Context, data []byte) (object.Ref, error) {
	if err := ctx.Err(); err != nil {
		return object.Ref{}, err
	}
	return b.Sink.Put(object.Leaf, data)
}

// putLists stores the lists over a file's extents, and returns the highest.
func (b *Builder) putLists(extents []Extent) (_ object.Ref, err error) {
	for len(extents) > 1 || extents[0].Ref.IsZero() {
		var lists []Extent
		start, list := 0, Extent{}
		for i, e := range extents {
			list.Size += e.Size
			checksum := binary.LittleEndian.Uint32(e.Ref.Hash[:])
			if e.Ref.IsZero() {
				checksum = 1 // A hole has no hash to be cut by.
			}
			if i == len(extents)-1 || endsRun(i+1-start, checksum) {
				if list.Ref, err = b.putNode(encodeList(extents[start : i+1])); err != nil {
					return object.Ref{}, err
				}
				lists, start, list = append(lists, list), i+1, Extent{}
			}
		}
		extents = lists
	}
	return extents[0].Ref, nil
}
