package engine

import (
	"slices"
	"strings"
	"time"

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
// its reader is in. The offset after entry i is record.base+i+1.
type listing struct {
	children []child
	// lookups counts those in it until it is listed.
	lookups int
	// lost, if set, is why the names could not be read. See [survey.restoreRoot].
	lost error
}

func newListing(entries []snapshot.Entry) *listing {
	l := &listing{children: make([]child, len(entries))}
	for i, entry := range entries {
		l.children[i].Entry = entry
	}
	return l
}

// end returns the offset after a directory's last entry.
func (in *inode) end() uint64 { return in.base + dotEntries + uint64(len(in.listing.children)) }

func (in *inode) hasListing() bool { return in.listing != nil && in.listing.lost == nil }

func (in *inode) listed() bool { return in.listedAt == in.base+1 }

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
	Name   string
	Number uint64
	Type   snapshot.Mode
}

// pastListing is a listing that a switch replaced while a reader may be inside it.
type pastListing struct {
	Dir     uint64
	Base    uint64
	Entries []dirent
	// This server took it in at that time, after so many switches.
	added    time.Time
	switches int
}

// size estimates the listing's memory.
func (l pastListing) size() int {
	const listingSize, entrySize = 64, 40
	size := listingSize
	for _, entry := range l.Entries {
		size += entrySize + len(entry.Name)
	}
	return size
}

// maxPastBytes bounds the replaced listings kept. The kernel does not say when a
// directory is closed, so the oldest go; a reader still inside one gets ESTALE
// rather than a mixture.
const maxPastBytes = 4 << 20

// Each switch writes them all to the notes, so one also goes once it is past both of these.
const maxPastSwitches, maxPastAge = 64, time.Minute

type pastListings struct {
	oldestFirst []pastListing
	size        int
	switches    int
}

// retire returns what dir's readers need of its listing. The caller has mu.
func (t *tree) retire(dir *inode) pastListing {
	entries := make([]dirent, len(dir.listing.children))
	for i := range entries {
		entries[i] = t.describe(dir, &dir.listing.children[i])
	}
	return pastListing{Dir: dir.id, Base: dir.base, Entries: entries}
}

func (p *pastListings) add(listings []pastListing) {
	p.switches++
	for _, l := range listings {
		l.added, l.switches = time.Now(), p.switches
		p.oldestFirst, p.size = append(p.oldestFirst, l), p.size+l.size()
	}
}

// trim drops the oldest listings until the rest fit. A switch calls it first, so
// the listings that it replaces last until the next one, whatever their size.
func (p *pastListings) trim() {
	drop := 0
	expired := func(l pastListing) bool {
		return p.switches-l.switches > maxPastSwitches && time.Since(l.added) > maxPastAge
	}
	for ; drop < len(p.oldestFirst) && (p.size > maxPastBytes || expired(p.oldestFirst[drop])); drop++ {
		p.size -= p.oldestFirst[drop].size()
	}
	p.oldestFirst = slices.Delete(p.oldestFirst, 0, drop)
}

func (p *pastListings) find(dir, offset uint64) (pastListing, bool) {
	for _, l := range slices.Backward(p.oldestFirst) {
		if l.Dir == dir && l.Base < offset {
			return l, true
		}
	}
	return pastListing{}, false
}

// describe returns c as readdir shows it. A name with no inode still needs a
// number, since programs skip entries whose number is zero. The caller has mu.
func (t *tree) describe(dir *inode, c *child) dirent {
	if c.inode != nil {
		return dirent{c.Name, c.inode.number, c.inode.attr.Mode.Type()}
	}
	return dirent{c.Name, t.numberOf(dir.version, c.Entry), c.Type}
}
