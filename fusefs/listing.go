package fusefs

import (
	"slices"
	"strings"

	"github.com/deltafs/deltafs/snapshot"
)

// child is a name in a listing.
type child struct {
	snapshot.Entry
	// inode is nil until the name is first used.
	inode *inode
}

// dotEntries counts "." and "..", which start each listing.
const dotEntries = 2

// listing is one version of a directory's names. Successive listings of a
// directory take successive ranges of offsets, so an offset tells which of them
// its reader is in.
type listing struct {
	children []child
	// base is the offset before the first entry; the one after entry i is base+i+1.
	base uint64
	// listed is set once the kernel has offsets into this listing.
	listed bool
}

func newListing(entries []snapshot.Entry) *listing {
	l := &listing{children: make([]child, len(entries))}
	for i, entry := range entries {
		l.children[i].Entry = entry
	}
	return l
}

func (l *listing) end() uint64 { return l.base + dotEntries + uint64(len(l.children)) }

func (l *listing) find(name string) (int, bool) {
	return slices.BinarySearchFunc(l.children, name, func(c child, name string) int {
		return strings.Compare(c.Name, name)
	})
}

// ready reports whether c has an inode of its directory's version. In a directory
// that a switch removed, a hard-linked inode may have moved on.
func (c *child) ready(dir *inode) bool { return c.inode != nil && c.inode.version == dir.version }

// dirent is what readdir says of a name.
type dirent struct {
	name string
	ino  uint64
	kind snapshot.Mode
}

// pastListing is a listing that a switch replaced while a reader may be inside it.
type pastListing struct {
	dir     uint64
	base    uint64
	entries []dirent
}

// size estimates the listing's memory.
func (l pastListing) size() int {
	const listingSize, entrySize = 64, 40
	size := listingSize
	for _, entry := range l.entries {
		size += entrySize + len(entry.name)
	}
	return size
}

// maxPastBytes bounds the replaced listings kept. The kernel does not say when a
// directory is closed, so the oldest go; a reader still inside one gets ESTALE
// rather than a mixture.
const maxPastBytes = 4 << 20

type pastListings struct {
	oldestFirst []pastListing
	size        int
}

// retire keeps dir's listing for its readers. The caller has mu.
func (t *tree) retire(dir *inode) {
	if !dir.listing.listed {
		return
	}
	entries := make([]dirent, len(dir.listing.children))
	for i := range entries {
		entries[i] = t.describe(&dir.listing.children[i])
	}
	past := pastListing{dir.id, dir.listing.base, entries}
	t.past.oldestFirst = append(t.past.oldestFirst, past)
	t.past.size += past.size()
}

// trim drops the oldest listings until the rest fit. A switch calls it first, so
// the listings that it replaces last until the next one, whatever their size.
func (p *pastListings) trim() {
	drop := 0
	for ; p.size > maxPastBytes; drop++ {
		p.size -= p.oldestFirst[drop].size()
	}
	p.oldestFirst = slices.Delete(p.oldestFirst, 0, drop)
}

func (p *pastListings) find(dir, offset uint64) (pastListing, bool) {
	for _, l := range slices.Backward(p.oldestFirst) {
		if l.dir == dir && l.base < offset {
			return l, true
		}
	}
	return pastListing{}, false
}

// describe returns c as readdir shows it. A name with no inode still needs a
// number, since programs skip entries whose number is zero. The caller has mu.
func (t *tree) describe(c *child) dirent {
	if c.inode != nil {
		return dirent{c.Name, c.inode.id, c.inode.attr.Mode.Type()}
	}
	t.lastID++
	return dirent{c.Name, t.lastID, c.Type}
}
