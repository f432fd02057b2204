package tree

import (
	"io"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// OpenChunks reads a file of that size, given what [Chunks] has returned for it.
func OpenChunks(src object.Source, chunks []Extent, size int64) *io.SectionReader {
	return io.NewSectionReader(chunkReader{src, chunks}, 0, size)
}

// chunkReader gives zeros wherever it has no chunk.
type chunkReader struct {
	src    object.Source
	chunks []Extent
}

func (r chunkReader) ReadAt(p []byte, off int64) (int, error) {
	clear(p)
	for _, c := range r.chunks[sort.Search(len(r.chunks), func(i int) bool { return r.chunks[i].end() > off }):] {
		if c.Offset >= off+int64(len(p)) {
			break
		}
		if err := r.src.View(c.Ref, func(data []byte) { copy(p[max(c.Offset-off, 0):], data[max(off-c.Offset, 0):]) }); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}
