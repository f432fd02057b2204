package squashfs

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"math"
	"math/bits"
	"path"
	"slices"

	"github.com/deltafs/deltafs/snapshot"
)

// item is a node on its way into the image.
type item struct {
	node snapshot.Node
	path string // The first, if it has several.
	hash uint64 // Of the path. It decides boundaries and numbers.
	attr snapshot.Attr

	children []child
	content  *content
	xattrs   []snapshot.Xattr

	number uint32
	ref    uint64 // Of the inode, once written.
}

type child struct {
	name string
	*item
}

func (it *item) isDir() bool { return it.attr.Mode.Type() == snapshot.TypeDir }

func (it *item) failure(err error) error { return fmt.Errorf("%q: %w", it.path, err) }

// plan counts the tree's links and numbers its inodes. It returns everything but the
// directories, with those of one directory together.
func (w *writer) plan(root *item) (leaves []*item) {
	all := []*item{root}
	var arrange func(dir *item)
	arrange = func(dir *item) {
		dir.attr.Nlink = 2
		for _, c := range dir.children {
			if c.attr.Nlink++; c.attr.Nlink > 1 {
				continue
			}
			all = append(all, c.item)
			if !c.isDir() {
				leaves = append(leaves, c.item)
			}
		}
		for _, c := range dir.children {
			if c.isDir() {
				dir.attr.Nlink++
				arrange(c.item)
			}
		}
	}
	arrange(root)
	w.sb.Inodes = numberInodes(all)
	return leaves
}

func (w *writer) readTree() (*item, error) {
	dirs, leaves := map[string]*item{}, map[snapshot.Node]*item{}
	err := snapshot.Walk(w.source, w.source.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) error {
		it := leaves[node]
		if it == nil {
			it = w.newItem(name, node, attr)
		}
		if it.isDir() {
			dirs[name] = it
		} else {
			leaves[node] = it
		}
		if name == "." {
			return nil
		}
		parent, base := dirs[path.Dir(name)], path.Base(name)
		if len(base) > maxNameLength || len(parent.children) == maxDirEntries || attr.Size>>w.sb.BlockLog >= maxFileBlocks {
			return fmt.Errorf("%q: its name, its size or its directory is past the limits of an image", name)
		}
		parent.children = append(parent.children, child{base, it})
		return w.ctx.Err()
	})
	return dirs["."], err
}

func (w *writer) newItem(name string, node snapshot.Node, attr snapshot.Attr) *item {
	if clamped := max(0, min(attr.Mtime, math.MaxUint32)); clamped != attr.Mtime {
		w.warn(fmt.Sprintf("%q: its time lies outside 1970 to 2106 and is clamped", name))
		attr.Mtime = clamped
	}
	w.sb.Mtime = max(w.sb.Mtime, uint32(attr.Mtime))
	attr.Nlink = 0
	sum := sha256.Sum256([]byte(name))
	return &item{node: node, path: name, hash: le.Uint64(sum[:]), attr: attr}
}

const (
	meanNumberRun = 64 // Inodes that are numbered consecutively.
	numberSlack   = 16 // A run claims a multiple of this many numbers, to have room to grow.
)

// numberInodes returns the greatest number given. Counting from 1 would renumber half
// the image whenever a file is added.
func numberInodes(items []*item) uint32 {
	var runs [][]*item
	var claims []claim
	for len(items) > 0 {
		length := 1
		for length < len(items) && items[length].hash%meanNumberRun != 0 {
			length++
		}
		runs = append(runs, items[:length])
		claims = append(claims, claim{items[0].hash, uint32(length+numberSlack-1) / numberSlack * numberSlack})
		items = items[length:]
	}
	greatest := uint32(0)
	for r, start := range spread(claims) {
		for i, it := range runs[r] {
			it.number = 1 + start + uint32(i)
			greatest = max(greatest, it.number)
		}
	}
	return greatest
}

// claim asks for consecutive numbers.
type claim struct {
	hash   uint64
	length uint32
}

// spread gives each claim its first number, as a hash table with linear probing
// would: adding or removing a claim moves only a few others. All move when the
// total crosses a power of two.
func spread(claims []claim) []uint32 {
	order, total := make([]int, len(claims)), uint64(0)
	for i, c := range claims {
		order[i] = i
		total += uint64(c.length)
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(claims[a].hash, claims[b].hash) })
	starts, free := make([]uint32, len(claims)), uint32(0)
	for _, i := range order {
		starts[i] = max(free, uint32(claims[i].hash>>(64-bits.Len64(total+total/3))))
		free = starts[i] + claims[i].length
	}
	return starts
}
