package squashfs

import "fmt"

type metadataBlock struct {
	data []byte
	next int64
}

// metadataAt locates the content of the metadata block whose header is at offset.
func (r *Reader) metadataAt(offset int64) (storedBlock, error) {
	if offset < r.sb.InodeTable || offset >= r.sb.BytesUsed {
		return storedBlock{}, corrupt("metadata at byte %d lies outside the tables", offset)
	}
	var header [2]byte
	if err := r.readFull(header[:], offset); err != nil {
		return storedBlock{}, err
	}
	word := uint32(le.Uint16(header[:]))
	if word&metadataStored != 0 {
		word ^= metadataStored | dataStored
	}
	block := storedBlock{offset + 2, word}
	if block.length() == 0 || block.length() > metadataSize || block.end() > r.sb.BytesUsed {
		return block, corrupt("the metadata block at byte %d claims %d bytes", offset, block.length())
	}
	return block, nil
}

func (r *Reader) metadataBlock(offset int64) (metadataBlock, error) {
	return r.metadata.Get(offset, func() (metadataBlock, error) {
		block, err := r.metadataAt(offset)
		if err != nil {
			return metadataBlock{}, err
		}
		plain, err := r.load(block, metadataSize)
		return metadataBlock{plain.data, block.end()}, err
	})
}

// position is a place in metadata: a block's offset in the image, and an offset in its content.
type position struct {
	block  int64
	offset int
}

// refer resolves a 48-bit reference into the table at start.
func refer(start int64, ref uint64) position {
	return position{start + int64(ref>>16), int(ref & 0xffff)}
}

// cursor reads metadata across blocks. After an error it returns zeros, so callers
// check err once they have read a record.
type cursor struct {
	r *Reader
	position
	current metadataBlock // Empty until the first read.
	err     error
}

func (r *Reader) cursorAt(p position) cursor { return cursor{r: r, position: p} }

// rest returns the unread part of a block, which is empty only after an error.
func (c *cursor) rest() []byte {
	if c.err != nil {
		return nil
	}
	if c.offset < len(c.current.data) {
		return c.current.data[c.offset:]
	}
	if c.current.data == nil {
		c.current, c.err = c.r.metadataBlock(c.block)
	}
	if c.err == nil && c.offset == len(c.current.data) {
		c.position = position{block: c.current.next}
		c.current, c.err = c.r.metadataBlock(c.block)
	}
	if c.err == nil && c.offset >= len(c.current.data) {
		c.fail("offset %d lies outside the metadata block at byte %d", c.offset, c.block)
	}
	if c.err != nil {
		return nil
	}
	return c.current.data[c.offset:]
}

// take returns the next n bytes, which must not be changed. Callers bound n.
func (c *cursor) take(n int) []byte {
	if n == 0 {
		return nil
	}
	if rest := c.rest(); len(rest) >= n {
		c.offset += n
		return rest[:n:n]
	}
	joined := make([]byte, n)
	for done := 0; done < n && c.err == nil; {
		copied := copy(joined[done:], c.rest())
		c.offset += copied
		done += copied
	}
	return joined
}

func (c *cursor) uint32() uint32 { return le.Uint32(c.take(4)) }

// reached reports whether everything before the block at end has been read.
func (c *cursor) reached(end int64) bool {
	return c.block >= end || c.current.next >= end && c.offset == len(c.current.data)
}

func (c *cursor) fail(format string, args ...any) {
	if c.err == nil {
		c.err = corrupt(format, args...)
	}
}

// table is an array of fixed-size entries in metadata blocks, found through an index.
type table struct {
	name      string
	count     uint32
	entrySize int
	blocks    []int64
}

const (
	idEntrySize       = 4
	exportEntrySize   = 8
	fragmentEntrySize = 16
	xattrEntrySize    = 16
	xattrHeaderSize   = 16
)

func (r *Reader) openTable(name string, index int64, count uint32, entrySize int) (table, error) {
	t := table{name: name, count: count, entrySize: entrySize}
	if count == 0 {
		return t, nil
	}
	length := (int64(count)*int64(entrySize) + metadataSize - 1) / metadataSize * 8
	if index < r.sb.DirectoryTable || index > r.sb.BytesUsed-length {
		return t, corrupt("the %s table lies outside it", name)
	}
	raw := make([]byte, length)
	if err := r.readFull(raw, index); err != nil {
		return t, fmt.Errorf("%s table: %w", name, err)
	}
	for ; len(raw) > 0; raw = raw[8:] {
		t.blocks = append(t.blocks, int64(le.Uint64(raw)))
	}
	return t, nil
}

func (r *Reader) entry(t *table, i uint32) ([]byte, error) {
	if i >= t.count {
		return nil, corrupt("the %s table has no entry %d", t.name, i)
	}
	at := int64(i) * int64(t.entrySize)
	c := r.cursorAt(position{t.blocks[at/metadataSize], int(at % metadataSize)})
	entry := c.take(t.entrySize)
	return entry, c.err
}

func (r *Reader) openTables() (err error) {
	if r.idTable, err = r.openTable("owner", r.sb.IDIndex, uint32(r.sb.IDs), idEntrySize); err != nil {
		return err
	}
	for i := range r.idTable.count {
		entry, err := r.entry(&r.idTable, i)
		if err != nil {
			return err
		}
		r.ids = append(r.ids, le.Uint32(entry))
	}
	if r.fragments, err = r.openTable("fragment", r.sb.FragmentIndex, r.sb.Fragments, fragmentEntrySize); err != nil {
		return err
	}
	if r.sb.XattrIndex == noTable {
		return nil
	}
	var header [xattrHeaderSize]byte
	if err := r.readFull(header[:], r.sb.XattrIndex); err != nil {
		return err
	}
	r.xattrData = int64(le.Uint64(header[:]))
	r.xattrIDs, err = r.openTable("attribute", r.sb.XattrIndex+xattrHeaderSize, le.Uint32(header[8:]), xattrEntrySize)
	return err
}
