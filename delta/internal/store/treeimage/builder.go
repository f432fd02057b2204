package treeimage

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/snapshot"
)

// The limits of a tree.
const (
	MaxEntries  = 5_000_000
	MaxDepth    = 256
	MaxPath     = 4095
	MaxFileSize = 1 << 40
	maxName     = 255
	// maxListBytes bounds what a builder holds: names, attributes and checksums.
	maxListBytes = 1 << 30
)

// Entry describes one name of a tree.
type Entry struct {
	// Path is relative, with single slashes. The root's is empty.
	Path string
	// Mode has the type and the permissions.
	Mode     snapshot.Mode
	UID, GID uint32
	Mtime    int64

	// Content is a regular file's.
	Content
	// Locator is handed to the fetcher. It is stored in the directory, so keep it
	// short, and equal while the file is unchanged.
	Locator []byte
	// Blocks, if not nil, says that the mirrors hold the plain file under Path, with
	// these checksums. Reads then fetch only the blocks that they need, and none
	// that an earlier version holds, or a file at one of the paths in Alike.
	Blocks *rolling.Table
	Alike  []string
	// Link, if not zero, is the same for all names of one regular file.
	Link uint64

	// Target is a symbolic link's.
	Target string
	// Rdev is a device's.
	Rdev uint32
}

// Builder makes an image from entries in any order. It is not safe for concurrent
// use, and is spent after an error or Build.
type Builder struct {
	dirs      map[string]*pendingDir
	links     map[uint64][]hardLink
	totals    snapshot.Totals
	entries   int
	listBytes int
	objects   []pendingObject
	grafted   bool

	dated bool
	base  *Image
	now   int64
}

// pendingDir collects the encoded records of a directory, in the order given.
type pendingDir struct {
	self     record
	path     string
	children []*pendingDir
	data     []byte
	ends     []uint32
	graft    *record // The stored directory whose content it has, if any.
}

type hardLink struct {
	path string
	dir  *pendingDir
	record
}

// NewBuilder starts a tree that holds its root alone.
func NewBuilder() *Builder {
	root := &pendingDir{self: record{mode: snapshot.TypeDir | 0o755}}
	return &Builder{dirs: map[string]*pendingDir{"": root}, links: map[uint64][]hardLink{}, totals: snapshot.Totals{Nodes: 1}}
}

// InheritTimes serves formats that have no times. An entry whose Mtime is zero gets that
// of the same path in the first of bases if it is unchanged, and now otherwise.
func (b *Builder) InheritTimes(bases []*Image, now int64) {
	if b.dated, b.now = true, now; len(bases) > 0 {
		b.base = bases[0]
	}
}

// CheckPath refuses a path that is not plainly below the root, or is too long or deep.
func CheckPath(path string) error {
	var problem string
	switch {
	case len(path) > MaxPath:
		problem = fmt.Sprintf("is longer than %d bytes", MaxPath)
	case strings.HasPrefix(path, "/"):
		problem = "is absolute, and so escapes the tree"
	case strings.IndexByte(path, 0) >= 0:
		problem = "holds a NUL"
	case strings.Count(path, "/") >= MaxDepth:
		problem = fmt.Sprintf("is more than %d directories deep", MaxDepth)
	default:
		for name := range strings.SplitSeq(path, "/") {
			switch {
			case name == "..":
				problem = "escapes the tree"
			case problem != "":
			case name == "" || name == ".":
				problem = `has an empty or "." part`
			case len(name) > maxName:
				problem = fmt.Sprintf("has a name longer than %d bytes", maxName)
			}
		}
	}
	if problem != "" {
		return fmt.Errorf("path %.200q %s", path, problem)
	}
	return nil
}

// Add takes one entry, and keeps none of its slices. Directories that lead to it
// need no entry: they are root's, with mode 0755. A directory may be added again,
// to replace its attributes; any other clash of paths is an error from Build.
func (b *Builder) Add(e Entry) error {
	isDir := e.Mode.Type() == snapshot.TypeDir
	if !isDir || e.Path != "" {
		if err := CheckPath(e.Path); err != nil {
			return err
		}
	}
	r := record{mode: e.Mode, uid: e.UID, gid: e.GID, mtime: e.Mtime}
	if isDir {
		self := &b.dir(e.Path).self
		r.name = self.name
		*self = r
	} else if err := b.addLeaf(&e, r); err != nil {
		return fmt.Errorf("%q %w", e.Path, err)
	}
	if b.entries > MaxEntries {
		return fmt.Errorf("the tree has more than %d entries, at %q", MaxEntries, e.Path)
	}
	if b.listBytes > maxListBytes {
		return fmt.Errorf("the tree's names and checksums take more than %d bytes, at %q", maxListBytes, e.Path)
	}
	return nil
}

func splitPath(path string) (dir, name string) {
	slash := strings.LastIndexByte(path, '/')
	return path[:max(slash, 0)], path[slash+1:]
}

// dir returns a directory, creating it and its parents as needed.
func (b *Builder) dir(path string) *pendingDir {
	d := b.dirs[path]
	if d == nil {
		parentPath, name := splitPath(path)
		parent := b.dir(parentPath)
		d = &pendingDir{path: path, self: record{name: []byte(name), mode: snapshot.TypeDir | 0o755}}
		b.dirs[path], parent.children = d, append(parent.children, d)
		b.entries++
		b.totals.Nodes++
		b.listBytes += recordMemory + len(path)
	}
	return d
}

// CheckEntry lets a publisher refuse the nth entry of a tree if no client would take it, before it reads any.
func CheckEntry(n int, path string, size int64) error {
	if size > MaxFileSize {
		return fmt.Errorf("%q is larger than the %d bytes that this format holds: exclude it, or use deltapack", path, int64(MaxFileSize))
	} else if n > MaxEntries {
		return fmt.Errorf("the tree has more than %d entries, at %q", MaxEntries, path)
	}
	return CheckPath(path)
}

// recordMemory is about what a record takes in memory before it is encoded.
const recordMemory = 400

func (b *Builder) addLeaf(e *Entry, r record) error {
	parent, name := splitPath(e.Path)
	r.name = []byte(name)
	switch e.Mode.Type() {
	case snapshot.TypeRegular:
		if e.Size < 0 || e.Size > MaxFileSize {
			return fmt.Errorf("is larger than %d bytes", int64(MaxFileSize))
		}
		r.content, r.locator, r.links = e.Content, e.Locator, 1
		r.blocks = b.addObject(encodeBlocks(e.Blocks, e.Alike))
		b.listBytes += int(r.blocks.size)
	case snapshot.TypeSymlink:
		if e.Target == "" || len(e.Target) > MaxPath || strings.IndexByte(e.Target, 0) >= 0 {
			return errors.New("is a link whose target is empty, too long or holds a NUL")
		}
		r.target = []byte(e.Target)
	case snapshot.TypeBlock, snapshot.TypeChar, snapshot.TypeFIFO, snapshot.TypeSocket:
		r.rdev = e.Rdev
	default:
		return fmt.Errorf("has the unknown file type %#o", e.Mode.Type())
	}
	b.entries++
	dir := b.dir(parent)
	if e.Link != 0 && e.Mode.Type() == snapshot.TypeRegular {
		r.locator = bytes.Clone(r.locator)
		b.links[e.Link] = append(b.links[e.Link], hardLink{e.Path, dir, r})
		b.listBytes += recordMemory + len(e.Path) + len(r.locator)
		return nil
	}
	b.listBytes += dir.add(&r)
	b.totals.Nodes++
	b.totals.Bytes += r.content.Size
	return nil
}

// add returns the size of the record.
func (d *pendingDir) add(r *record) int {
	start := len(d.data)
	d.data = r.append(d.data)
	d.ends = append(d.ends, uint32(len(d.data)))
	return len(d.data) - start
}

// addHardLinks gives all names of a file the attributes of the first in bytewise
// order, and has the others point to that one.
func (b *Builder) addHardLinks() error {
	for _, names := range b.links {
		slices.SortFunc(names, func(a, b hardLink) int { return strings.Compare(a.path, b.path) })
		first := names[0]
		first.links = uint32(len(names))
		for i, link := range names {
			r := first.record
			if i > 0 {
				unhashed := r.content.Hash.algorithm == None && link.content.Size == r.content.Size
				if link.content != r.content && !unhashed {
					return fmt.Errorf("%q and %q are hard links with different content", first.path, link.path)
				}
				r.name, r.target = link.name, []byte(first.path)
			}
			if b.listBytes += link.dir.add(&r); b.listBytes > maxListBytes {
				return fmt.Errorf("the tree's hard links take more than %d bytes, at %q", maxListBytes, link.path)
			}
		}
		b.totals.Nodes++
		b.totals.Bytes += first.content.Size
	}
	return nil
}
