package patchfile

import (
	"io"
	"slices"
	"sort"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

// expandedImage is a view of an image in its expanded form. It decompresses
// blocks when they are read, and is not safe for concurrent use.
type expandedImage struct {
	image   *io.SectionReader
	kind    blockcodec.Kind
	blocks  []block
	starts  []int64 // of each decompressed block, and last of the trailer
	trailer []byte
	cache   blockRing
	stored  []byte
}

// expand returns the view. It keeps up to cacheSize bytes of decompressed blocks.
func expand(image *io.SectionReader, list blockList, cacheSize int64) *expandedImage {
	starts := append(make([]int64, 0, len(list.blocks)+1), image.Size())
	for i, b := range list.blocks {
		starts = append(starts, starts[i]+int64(b.expandedSize))
	}
	return &expandedImage{
		image:   image,
		kind:    list.compression.candidates()[0].Kind,
		blocks:  list.blocks,
		starts:  starts,
		trailer: list.appendHeader(list.appendEntries(nil)),
		cache:   blockRing{memory: make([]byte, min(list.expandedSize(), max(cacheSize, maxBlockSize))), held: map[int][]byte{}},
	}
}

func (e *expandedImage) size() int64 { return e.starts[len(e.blocks)] + int64(len(e.trailer)) }

func (e *expandedImage) reader() *io.SectionReader { return io.NewSectionReader(e, 0, e.size()) }

func (e *expandedImage) ReadAt(p []byte, offset int64) (done int, err error) {
	for done < len(p) && err == nil {
		var n int
		n, err = e.readSome(p[done:], offset+int64(done))
		done += n
	}
	return done, err
}

// readSome reads up to the next edge of a block.
func (e *expandedImage) readSome(p []byte, offset int64) (int, error) {
	switch trailer := e.starts[len(e.blocks)]; {
	case offset >= e.size():
		return 0, io.EOF
	case offset >= trailer:
		return copy(p, e.trailer[offset-trailer:]), nil
	case offset < e.image.Size():
		return e.readZeroed(p, offset)
	}
	i, exact := slices.BinarySearch(e.starts, offset)
	if !exact {
		i--
	}
	data, err := e.decompressed(i)
	if err != nil {
		return 0, err
	}
	return copy(p, data[offset-e.starts[i]:]), nil
}

// readZeroed reads from the image with its listed blocks zeroed.
func (e *expandedImage) readZeroed(p []byte, offset int64) (int, error) {
	end := e.image.Size()
	if i := sort.Search(len(e.blocks), func(i int) bool { return e.blocks[i].end() > offset }); i < len(e.blocks) {
		if end = int64(e.blocks[i].offset); end <= offset {
			p = p[:min(int64(len(p)), e.blocks[i].end()-offset)]
			clear(p)
			return len(p), nil
		}
	}
	p = p[:min(int64(len(p)), end-offset)]
	if err := readAt(e.image, p, offset); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (e *expandedImage) decompressed(i int) ([]byte, error) {
	if data, ok := e.cache.held[i]; ok {
		return data, nil
	}
	b := e.blocks[i]

	data := e.cache.claim(i, int(b.expandedSize))
	if err := expandBlock(e.image, e.kind, b, sized(&e.stored, b.size), data); err != nil {
		return nil, err
	}
	e.cache.held[i] = data
	return data, nil
}

// blockRing keeps the latest blocks in one piece of memory. A delta moves through
// the image in a sliding window, which this suits, and it leaves no garbage.
type blockRing struct {
	memory []byte
	held   map[int][]byte
	claims []ringClaim // oldest first
	next   int64       // counts on past the end of memory
}

type ringClaim struct {
	block int
	start int64
}

// claim returns memory for a block, evicting the blocks that lay there.
func (r *blockRing) claim(block, size int) []byte {
	capacity := int64(len(r.memory))
	if room := capacity - r.next%capacity; room < int64(size) {
		r.next += room
	}
	start := r.next
	r.next += int64(size)
	for len(r.claims) > 0 && r.claims[0].start+capacity < r.next {
		delete(r.held, r.claims[0].block)
		r.claims = r.claims[1:]
	}
	r.claims = append(r.claims, ringClaim{block, start})
	return r.memory[start%capacity:][:size]
}
