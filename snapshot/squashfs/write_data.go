package squashfs

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"path"
	"runtime"
	"slices"

	"github.com/deltafs/deltafs/internal/base/pipeline"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	batchFiles = 128
	batchBytes = 256 << 10
	// minFragmentFill is in percent. Lower values let boundaries settle sooner after a
	// change; higher ones compress better.
	minFragmentFill = 60
)

// content is where a regular file's bytes went. Equal files share one. A file below
// the block size lies in a fragment, and any other wholly in blocks.
type content struct {
	start  int64
	words  []uint32
	sparse int64

	fragment *fragment
	offset   uint32
}

type fragment struct {
	storedBlock
	hash   uint64
	number uint32
}

// dataWriter reads and compresses in parallel, and decides everything in one goroutine.
type dataWriter struct {
	*writer
	reads, packs *pipeline.Queue
	spare        [][]byte
	zeros        []byte

	stored    map[[sha256.Size]byte]*content
	sizeCount map[int64]int // Of large files. Only those that share a size can be equal.

	waiting   []*item // Small files, whose bytes are in pending.
	pending   []byte
	fragments []*fragment
}

func (w *writer) writeData(leaves []*item) ([]*fragment, error) {
	depth := 4 * runtime.GOMAXPROCS(0)
	d := &dataWriter{
		writer: w, reads: pipeline.New(depth), packs: pipeline.New(depth), zeros: make([]byte, w.header.BlockSize),
		stored: map[[sha256.Size]byte]*content{}, sizeCount: map[int64]int{},
	}
	defer d.packs.Abandon()
	defer d.reads.Abandon()
	for _, it := range leaves {
		if d.isLarge(it) {
			d.sizeCount[it.attr.Size]++
		}
	}
	for len(leaves) > 0 {
		count, size := 0, int64(0)
		for ; count < min(len(leaves), batchFiles) && size < batchBytes; count++ {
			size += leaves[count].attr.Size
		}
		if err := d.addBatch(leaves[:count]); err != nil {
			return nil, err
		}
		leaves = leaves[count:]
	}
	if err := d.reads.Finish(); err != nil {
		return nil, err
	}
	if err := d.closeFragment(len(d.waiting)); err != nil {
		return nil, err
	}
	return d.fragments, d.packs.Finish()
}

func (d *dataWriter) isLarge(it *item) bool {
	return it.attr.Mode.Type() == snapshot.TypeRegular && it.attr.Size >= int64(d.header.BlockSize)
}

// examined is what can be learned of a file in parallel.
type examined struct {
	sum  [sha256.Size]byte // Zero for a large file that can equal no other.
	data []byte            // Of a small file.
}

func (d *dataWriter) addBatch(batch []*item) error {
	files := make([]examined, len(batch))
	return d.reads.Add(func() (err error) {
		for i, it := range batch {
			if files[i], err = d.examine(it); err != nil {
				return it.failure(err)
			}
		}
		return d.ctx.Err()
	}, func() error {
		for i, it := range batch {
			if err := d.store(it, files[i]); err != nil {
				return err
			}
		}
		return nil
	})
}

func (d *dataWriter) examine(it *item) (file examined, err error) {
	if it.xattrs, err = d.source.Xattrs(it.node); err != nil || it.attr.Mode.Type() != snapshot.TypeRegular {
		return file, err
	}
	if !d.isLarge(it) {
		file.data = make([]byte, it.attr.Size)
		err = snapshot.ReadFull(d.source, it.node, file.data, 0)
		file.sum = sha256.Sum256(file.data)
	} else if d.sizeCount[it.attr.Size] > 1 {
		// Blocks of zeros are left out, so that it makes no difference whether they are holes.
		hash, buffer := sha256.New(), make([]byte, d.header.BlockSize)
		hash.Write(le.AppendUint64(nil, uint64(it.attr.Size)))
		err = d.eachDataBlock(it, func(off, length int64) error {
			part := buffer[:length]
			err := errors.Join(snapshot.ReadFull(d.source, it.node, part, off), d.ctx.Err())
			if !bytes.Equal(part, d.zeros[:length]) {
				hash.Write(le.AppendUint64(nil, uint64(off)))
				hash.Write(part)
			}
			return err
		})
		hash.Sum(file.sum[:0])
		file.sum[0] ^= 1 // A small file could hold the very bytes that were hashed.
	}
	return file, err
}

// eachDataBlock visits the blocks of a file that do not lie wholly in holes.
func (d *dataWriter) eachDataBlock(it *item, visit func(off, length int64) error) error {
	size, blockSize := it.attr.Size, int64(d.header.BlockSize)
	for off := int64(0); off < size; {
		start, end, err := snapshot.NextData(d.source, it.node, off, size)
		if err != nil || start == size {
			return err
		}
		for off = start - start%blockSize; off < max(end, start+1); off += blockSize {
			if err := visit(off, min(blockSize, size-off)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *dataWriter) store(it *item, file examined) error {
	if it.attr.Mode.Type() != snapshot.TypeRegular {
		return nil
	}
	if it.content = d.stored[file.sum]; it.content != nil {
		return nil
	}
	it.content = &content{}
	if file.sum != [sha256.Size]byte{} {
		d.stored[file.sum] = it.content
	}
	if d.isLarge(it) {
		return d.storeBlocks(it)
	}
	if len(file.data) == 0 {
		return nil
	}
	d.waiting, d.pending = append(d.waiting, it), append(d.pending, file.data...)
	for len(d.pending) > d.header.BlockSize {
		if err := d.closeFragment(d.chooseBoundary()); err != nil {
			return err
		}
	}
	return nil
}

// chooseBoundary returns how many waiting files to put in a fragment. Among the cuts
// that fill it well, it prefers those between directories, then the least hash. The
// choice rarely depends on where the fragment began, so a change does not spread.
func (d *dataWriter) chooseBoundary() int {
	best, bestRank, fill := 0, ^uint64(0), 0
	for i := 1; i < len(d.waiting); i++ {
		before, after := d.waiting[i-1], d.waiting[i]
		if fill += int(before.attr.Size); fill > d.header.BlockSize {
			break
		}
		rank := ^uint64(0)
		if fill*100 >= d.header.BlockSize*minFragmentFill {
			rank = after.hash >> 2
			if path.Dir(before.path) == path.Dir(after.path) {
				rank |= 1 << 62
			}
		}
		if rank <= bestRank {
			best, bestRank = i, rank
		}
	}
	return best
}

func (d *dataWriter) closeFragment(files int) error {
	if files == 0 {
		return nil
	}
	// The first file was chosen for its hash's low value, so only the other half is uniform.
	f, size := &fragment{hash: d.waiting[0].hash << 32}, 0
	for _, it := range d.waiting[:files] {
		it.content.fragment, it.content.offset = f, uint32(size)
		size += int(it.attr.Size)
	}
	plain, like := append(d.buffer(), d.pending[:size]...), d.previous.layout(d.waiting[0]).Fragment
	d.waiting, d.pending = slices.Delete(d.waiting, 0, files), slices.Delete(d.pending, 0, size)
	d.fragments = append(d.fragments, f)
	return d.addBlock(plain, like, func() (bool, error) { return true, nil }, func(block storedBlock) { f.storedBlock = block })
}

func (d *dataWriter) storeBlocks(it *item) error {
	c, before, blockSize := it.content, d.previous.layout(it).Blocks, int64(d.header.BlockSize)
	c.words, c.sparse = make([]uint32, (it.attr.Size+blockSize-1)/blockSize), it.attr.Size
	// The file starts where the blocks before it end, even if it has none of its own.
	if err := d.packs.Add(func() error { return nil }, func() error { c.start = d.emit(nil); return nil }); err != nil {
		return err
	}
	return d.eachDataBlock(it, func(off, length int64) error {
		plain, index := d.buffer()[:length], off/blockSize
		var like Block
		if index < int64(len(before)) {
			like = before[index]
		}
		return d.addBlock(plain, like, func() (bool, error) {
			if err := snapshot.ReadFull(d.source, it.node, plain, off); err != nil {
				return false, it.failure(err)
			}
			return !bytes.Equal(plain, d.zeros[:length]), d.ctx.Err()
		}, func(block storedBlock) {
			if c.words[index] = block.word; block.length() > 0 {
				c.sparse -= length
			}
		})
	})
}

// addBlock compresses plain once fill has prepared it, and tells placed where it
// went. If fill reports a hole, nothing is stored. like is its counterpart in the
// previous image, or zero.
func (d *dataWriter) addBlock(plain []byte, like Block, fill func() (hasData bool, err error), placed func(storedBlock)) error {
	stored, compressed := d.buffer(), true
	return d.packs.Add(func() error {
		hasData, err := fill()
		if hasData && err == nil {
			stored, compressed, err = d.previous.pack(d.header.Compression, stored, plain, like)
		}
		return err
	}, func() error {
		placed(Block{Offset: d.emit(stored), Length: len(stored), Compressed: compressed}.stored())
		d.spare = append(d.spare, plain, stored)
		return d.err
	})
}

// buffer returns an empty slice with room for a block, even one that grew in compression.
func (d *dataWriter) buffer() []byte {
	if len(d.spare) == 0 {
		return make([]byte, 0, d.header.BlockSize*5/4)
	}
	last := d.spare[len(d.spare)-1]
	d.spare = d.spare[:len(d.spare)-1]
	return last[:0]
}
