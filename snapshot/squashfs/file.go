package squashfs

import (
	"errors"
	"io"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	checkpointEvery = 256 // Blocks.
	checkpointSize  = 24
)

// blockList iterates over a file's blocks. A block of length 0 is a hole.
type blockList struct {
	cursor
	offset int64 // Of the next block.
}

func (in *inode) blockList() blockList { return blockList{in.trailer, in.start} }

func (l *blockList) next() storedBlock {
	block := storedBlock{l.offset, l.uint32()}
	l.offset = block.end()
	if block.length() > 0 && !l.r.holdsData(block) {
		l.fail("a file's block of %d bytes at byte %d lies outside the data", block.length(), block.offset)
	}
	return block
}

func (r *Reader) holdsData(b storedBlock) bool {
	return b.length() <= r.header.BlockSize && b.offset >= r.header.DataStart && b.offset <= r.sb.InodeTable-int64(b.length())
}

// checkpoint is a saved blockList. Only a sum of sizes locates a block, so a large
// file keeps one for every few hundred blocks.
type checkpoint struct {
	list   position
	offset int64
}

// blocksFrom returns a list whose next block is the file's block number first.
func (r *Reader) blocksFrom(file snapshot.Node, in *inode, first int64) (blockList, error) {
	list := in.blockList()
	if first >= checkpointEvery {
		points, err := r.checkpoints.Get(file, in.findCheckpoints)
		if err != nil {
			return list, err
		}
		point := points[first/checkpointEvery]
		list = blockList{r.cursorAt(point.list), point.offset}
	}
	for range first % checkpointEvery {
		list.next()
	}
	return list, list.err
}

func (in *inode) findCheckpoints() (points []checkpoint, err error) {
	list := in.blockList()
	for i := int64(0); i < in.blocks && list.err == nil; i++ {
		if i%checkpointEvery == 0 {
			points = append(points, checkpoint{list.position, list.offset})
		}
		list.next()
	}
	return points, list.err
}

// ReadAt reads a regular file. Reading in order decompresses ahead on other cores.
func (r *Reader) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	in, err := r.inodeOfType(file, snapshot.TypeRegular)
	switch {
	case err != nil:
		return 0, err
	case off < 0:
		return 0, errors.New("negative offset")
	case off >= in.Size:
		return 0, io.EOF
	}
	wanted := p[:min(int64(len(p)), in.Size-off)]
	tailStart := in.blocks << r.sb.BlockLog
	n := 0
	if off < tailStart {
		n, err = r.readBlocks(file, &in, wanted[:min(int64(len(wanted)), tailStart-off)], off)
	}
	if err == nil && n < len(wanted) {
		if err = r.readTail(&in, wanted[n:], int(off+int64(n)-tailStart)); err == nil {
			n = len(wanted)
		}
	}
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (r *Reader) readBlocks(file snapshot.Node, in *inode, p []byte, off int64) (n int, err error) {
	index := off >> r.sb.BlockLog
	list, err := r.blocksFrom(file, in, max(index-1, 0))
	if err != nil {
		return 0, err
	}
	inOrder := index == 0 || r.data.Contains(list.next())
	for ; n < len(p); index++ {
		block := list.next()
		if list.err != nil {
			return n, list.err
		}
		length, within := r.plainLength(in, index), int(off+int64(n)-index<<r.sb.BlockLog)
		part := p[n:min(len(p), n+length-within)]
		if block.length() == 0 {
			clear(part)
			n += len(part)
			continue
		}
		if within == 0 && (inOrder || n > 0) {
			r.blocksAhead(list, in.blocks-index-1)
		}
		held, err := r.copyBlock(part, block, within)
		if err != nil {
			return n, err
		}
		if held != length {
			return n, corrupt("the block at byte %d holds %d bytes, not %d", block.offset, held, length)
		}
		n += len(part)
	}
	return n, nil
}

// plainLength returns how many of a file's bytes its block number index holds.
func (r *Reader) plainLength(in *inode, index int64) int {
	return int(min(int64(r.sb.BlockSize), in.Size-index<<r.sb.BlockLog))
}

func (r *Reader) borrowBlock(block storedBlock, read func(plainBlock)) error {
	return r.data.Borrow(block, func() (plainBlock, error) { return r.load(block, r.header.BlockSize) }, read)
}

// copyBlock copies a data block's content from off into p, and returns the length of all of it.
func (r *Reader) copyBlock(p []byte, block storedBlock, off int) (length int, err error) {
	err = r.borrowBlock(block, func(b plainBlock) {
		length = len(b.data)
		copy(p, b.data[min(off, length):])
	})
	return length, err
}

func (r *Reader) fragmentEntry(index uint32) (storedBlock, error) {
	entry, err := r.entry(&r.fragments, index)
	if err != nil {
		return storedBlock{}, err
	}
	return storedBlock{int64(le.Uint64(entry)), le.Uint32(entry[8:])}, nil
}

func (r *Reader) fragment(index uint32) (storedBlock, error) {
	block, err := r.fragmentEntry(index)
	if err == nil && (block.length() == 0 || !r.holdsData(block)) {
		err = corrupt("fragment %d lies outside the data", index)
	}
	return block, err
}

// readTail fills p from off within the part of a file that lies in a fragment.
func (r *Reader) readTail(in *inode, p []byte, off int) error {
	block, err := r.fragment(in.fragment)
	if err != nil {
		return err
	}
	r.fragmentsAhead(block)
	if done, err := r.glance(in, block, p, off); done || err != nil {
		return err
	}
	held, err := r.copyBlock(p, block, int(in.fragmentOffset)+off)
	if err == nil && int(in.fragmentOffset)+r.plainLength(in, in.blocks) > held {
		return corrupt("a file's tail lies outside fragment %d", in.fragment)
	}
	return err
}

// glance serves the first read of a fragment by decompressing only as far as the file,
// which halves the work of reading at random. The next read loads all of it.
func (r *Reader) glance(in *inode, block storedBlock, p []byte, off int) (done bool, err error) {
	const lastRun = 1 << 10 // Room for the run that the file ends in.
	if !block.compressed() || !blockcodec.CanDecodeStart(r.sb.Compressor) || r.data.Contains(block) ||
		r.glanced[in.fragment%uint32(len(r.glanced))].Swap(block.offset) == block.offset {
		return false, nil
	}
	packed, plain := r.buffers.Get().(*[]byte), r.buffers.Get().(*[]byte)
	defer r.buffers.Put(packed)
	defer r.buffers.Put(plain)
	if err := r.readFull((*packed)[:block.length()], block.offset); err != nil {
		return false, err
	}
	end := int64(in.fragmentOffset) + int64(r.plainLength(in, in.blocks))
	room := (*plain)[:min(end+lastRun, int64(r.header.BlockSize))]
	if int64(blockcodec.DecodeStart(room, (*packed)[:block.length()])) < end {
		return false, nil
	}
	copy(p, room[int(in.fragmentOffset)+off:])
	return true, nil
}
