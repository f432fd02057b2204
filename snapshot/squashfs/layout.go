package squashfs

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot"
)

// BlockKind says what a block holds.
type BlockKind uint8

// The kinds of block. All but the first two are metadata.
const (
	DataBlock BlockKind = iota
	FragmentBlock
	InodeBlock
	DirectoryBlock
	TableBlock // Of the fragment, export, owner or attribute tables.
)

// Block is a range of an image that is compressed, or stored, as a unit.
type Block struct {
	// Offset is where the bytes begin, after a metadata block's two-byte header.
	Offset int64
	// Length is the stored length. In a [Layout], 0 is a hole.
	Length     int
	Kind       BlockKind
	Compressed bool
}

// End returns the offset that follows the block.
func (b Block) End() int64 { return b.Offset + int64(b.Length) }

func (b storedBlock) as(kind BlockKind) Block {
	return Block{Offset: b.offset, Length: b.length(), Kind: kind, Compressed: b.compressed()}
}

func (b Block) stored() storedBlock {
	if b.Compressed {
		return storedBlock{b.Offset, uint32(b.Length)}
	}
	return storedBlock{b.Offset, uint32(b.Length) | dataStored}
}

// Layout tells where a regular file lies. Block i holds the bytes from i times the
// block size on, and the tail, if any, is the rest.
type Layout struct {
	Blocks []Block
	// The tail is TailLength bytes at TailOffset in the content of Fragment.
	Fragment               Block
	TailOffset, TailLength int
}

// Layout locates a regular file, reading only metadata.
func (r *Reader) Layout(file snapshot.Node) (Layout, error) {
	var layout Layout
	in, err := r.inodeOfType(file, snapshot.TypeRegular)
	if err != nil {
		return layout, err
	}
	if in.blocks > maxImageBlocks {
		return layout, errTooManyBlocks
	}
	list := in.blockList()
	for i := int64(0); i < in.blocks && list.err == nil; i++ {
		layout.Blocks = append(layout.Blocks, list.next().as(DataBlock))
	}
	if list.err != nil || in.fragment == noFragment {
		return layout, list.err
	}
	fragment, err := r.fragment(in.fragment)
	layout.Fragment = fragment.as(FragmentBlock)
	layout.TailOffset, layout.TailLength = int(in.fragmentOffset), r.plainLength(&in, in.blocks)
	return layout, err
}

// Extents returns the ranges of the source that hold a regular file's content: at most its
// run of blocks and its fragment. It reads only metadata.
func (r *Reader) Extents(file snapshot.Node) ([]byterange.Range, error) {
	in, err := r.inodeOfType(file, snapshot.TypeRegular)
	if err != nil {
		return nil, err
	}
	var extents []byterange.Range
	if in.blocks > 0 {
		list, err := r.blocksFrom(file, &in, in.blocks-1)
		if err != nil {
			return nil, err
		}
		if end := list.next().end(); list.err != nil {
			return nil, list.err
		} else if end > in.start {
			extents = append(extents, byterange.Range{Offset: r.place.Offset + in.start, Length: end - in.start})
		}
	}
	if in.fragment == noFragment {
		return extents, nil
	}
	fragment, err := r.fragment(in.fragment)
	return append(extents, byterange.Range{Offset: r.place.Offset + fragment.offset, Length: int64(fragment.length())}), err
}

// Content returns what a block holds, through the caches. The result must not be changed.
func (r *Reader) Content(b Block) ([]byte, error) {
	if b.Kind > FragmentBlock {
		block, err := r.metadataBlock(b.Offset - 2)
		return block.data, err
	}
	var content []byte
	err := r.borrowBlock(b.stored(), func(b plainBlock) { content = bytes.Clone(b.data) })
	return content, err
}

var errTooManyBlocks = corrupt("it is past the limit of %d blocks", maxImageBlocks)

// blockSet gathers distinct blocks.
type blockSet map[Block]struct{}

func (s blockSet) add(b Block) error {
	if len(s) == maxImageBlocks {
		return errTooManyBlocks
	}
	s[b] = struct{}{}
	return nil
}

// Blocks lists every data, fragment and metadata block, compressed or not, in order
// of offset. None overlap. It reads only metadata. Their settings are in the [Header].
func (r *Reader) Blocks() ([]Block, error) {
	set := blockSet{}
	if err := r.addFileBlocks(set); err != nil {
		return nil, err
	}
	if err := r.addMetadataBlocks(set); err != nil {
		return nil, err
	}
	blocks := slices.AppendSeq(make([]Block, 0, len(set)), maps.Keys(set))
	slices.SortFunc(blocks, func(a, b Block) int { return cmp.Compare(a.Offset, b.Offset) })
	for i := 1; i < len(blocks); i++ {
		if blocks[i].Offset < blocks[i-1].End() {
			return nil, corrupt("blocks overlap at byte %d", blocks[i].Offset)
		}
	}
	return blocks, nil
}

// addFileBlocks reads the inode table from end to end.
func (r *Reader) addFileBlocks(set blockSet) error {
	c := r.cursorAt(position{block: r.sb.InodeTable})
	for c.err == nil && !c.reached(r.sb.DirectoryTable) {
		in, err := r.readInode(c)
		if err != nil {
			return err
		}
		list := in.blockList()
		for i := 0; i < in.indexes && list.err == nil; i++ {
			list.nextIndex()
		}
		for i := int64(0); i < in.blocks && list.err == nil; i++ {
			if block := list.next(); list.err == nil && block.length() > 0 {
				list.err = set.add(block.as(DataBlock))
			}
		}
		if list.err == nil && in.Mode.Type() == snapshot.TypeRegular && in.fragment != noFragment {
			var fragment storedBlock
			if fragment, list.err = r.fragment(in.fragment); list.err == nil {
				list.err = set.add(fragment.as(FragmentBlock))
			}
		}
		c = list.cursor
	}
	return c.err
}

func (r *Reader) addMetadataBlocks(set blockSet) error {
	tables := []table{r.fragments, r.idTable, r.xattrIDs}
	if r.sb.ExportIndex != noTable {
		export, err := r.openTable("export", r.sb.ExportIndex, r.sb.Inodes, exportEntrySize)
		if err != nil {
			return err
		}
		tables = append(tables, export)
	}
	// addRun adds the blocks that start from offset to before end.
	var err error
	addRun := func(offset, end int64, kind BlockKind) {
		for err == nil && offset < end {
			var block storedBlock
			if block, err = r.metadataAt(offset); err == nil {
				offset, err = block.end(), set.add(block.as(kind))
			}
		}
	}
	directoriesEnd := r.sb.BytesUsed // Nothing records it: it is where the next table begins.
	for _, t := range tables {
		for _, start := range t.blocks {
			addRun(start, start+1, TableBlock)
			directoriesEnd = min(directoriesEnd, start)
		}
	}
	if len(r.xattrIDs.blocks) > 0 {
		addRun(r.xattrData, r.xattrIDs.blocks[0], TableBlock)
		directoriesEnd = min(directoriesEnd, r.xattrData)
	}
	addRun(r.sb.InodeTable, r.sb.DirectoryTable, InodeBlock)
	addRun(r.sb.DirectoryTable, directoriesEnd, DirectoryBlock)
	return err
}
