package tree

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"io"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

// A file of up to wholeFile bytes is one chunk. A larger one is cut by content, into chunks of some 90 kB.
const wholeFile = 128 << 10

var zeros [MaxChunk]byte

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
	size := in.Size()
	if b.buffer == nil {
		b.buffer = make([]byte, 4*MaxChunk)
	}
	if size <= wholeFile {
		if _, err := io.ReadFull(in, b.buffer[:size]); err != nil {
			return content, err
		}
		content.Ref, err = b.putChunk(ctx, b.buffer[:size])
		return content, err
	}
	var extents []Extent
	var ahead []byte // What has been read from off on.
	for off, dataStart, dataEnd := int64(0), int64(0), int64(0); off < size; {
		if off >= dataEnd {
			if dataStart, dataEnd, err = nextData(off); err != nil {
				return content, err
			}
		}
		// Zeros are cut into chunks of the least size, and nothing is carried over a cut.
		e := Extent{Size: (dataStart - off) / minChunk * minChunk}
		if e.Size < minChunk {
			if int64(len(ahead)) < min(MaxChunk, size-off) {
				kept := copy(b.buffer, ahead)
				ahead = b.buffer[:min(int64(len(b.buffer)), size-off, max(dataEnd-off, 0)+MaxChunk)]
				if n, err := in.ReadAt(ahead[kept:], off+int64(kept)); kept+n < len(ahead) {
					return content, cmp.Or(err, io.ErrUnexpectedEOF)
				}
			}
			if e.Size = int64(chunkLength(ahead)); !bytes.Equal(ahead[:e.Size], zeros[:e.Size]) {
				e.Ref, err = b.putChunk(ctx, ahead[:e.Size])
			}
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return content, err
		}
		ahead = ahead[min(e.Size, int64(len(ahead))):]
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
