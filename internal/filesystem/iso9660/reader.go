// Package iso9660 reads ISO 9660 images as snapshots, one directory at a time, so
// that an image can be used before it has been fetched.
//
// go-diskfs lists each directory, and gives types, modes, owners and link counts.
// What it misreads or hides comes from the records themselves: names, long link
// targets, times, device numbers, moved directories and files of several extents.
// Compressed, sparse and interleaved files are listed, and refuse to be read.
package iso9660

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	maxImageSize     = 1 << 42
	maxDirectorySize = 64 << 20
	// maxNodes bounds memory, since a listed directory is kept.
	maxNodes = 4 << 20
)

// Extent is a range of an image.
type Extent = squashfs.Extent

// Reader is an open image. It is safe for concurrent use and needs no closing.
type Reader struct {
	volume volume

	mu     sync.RWMutex
	inodes []*inode // A node is an index, from 1.
	// byOffset has the directories, and the files with several links.
	byOffset map[int64]snapshot.Node
	// listed is the size of the directories that have been listed.
	listed int64
}

var _ snapshot.Snapshot = (*Reader)(nil)

// Open reads an image's volume descriptors and the attributes of its root.
func Open(source io.ReaderAt, size int64) (*Reader, error) {
	if size > maxImageSize {
		return nil, fmt.Errorf("an ISO 9660 image of %d bytes is above the limit of %d", size, int64(maxImageSize))
	}
	r := &Reader{volume: volume{source: source, size: size}}
	if err := r.volume.open(); err != nil {
		return nil, err
	}
	root, err := r.volume.inodes([]*record{r.volume.root})
	if err != nil {
		return nil, err
	}
	if root[0].Mode.Type() != snapshot.TypeDir {
		return nil, damaged("its root is no directory")
	}
	r.inodes = []*inode{nil, root[0]}
	r.byOffset = map[int64]snapshot.Node{root[0].extents[0].Offset: r.Root()}
	return r, nil
}

// Root returns the top directory.
func (r *Reader) Root() snapshot.Node { return 1 }

// Totals counts the nodes met so far, since an image does not say how many it has.
func (r *Reader) Totals() snapshot.Totals {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return snapshot.Totals{Nodes: int64(len(r.inodes) - 1), Bytes: r.volume.size}
}

// inode returns a node of the given type, or with 0 of any.
func (r *Reader) inode(node snapshot.Node, want snapshot.Mode) (*inode, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if node == 0 || node >= snapshot.Node(len(r.inodes)) || want != 0 && r.inodes[node].Mode.Type() != want {
		return nil, fmt.Errorf("node %d: %w", node, fs.ErrInvalid)
	}
	return r.inodes[node], nil
}

// Stat implements snapshot.Snapshot.
func (r *Reader) Stat(node snapshot.Node) (snapshot.Attr, error) {
	in, err := r.inode(node, 0)
	if err != nil {
		return snapshot.Attr{}, err
	}
	return in.Attr, nil
}

// entries lists a directory. It holds no lock while it reads, as that may wait for
// the network.
func (r *Reader) entries(node snapshot.Node) ([]snapshot.Entry, error) {
	dir, err := r.inode(node, snapshot.TypeDir)
	if err != nil {
		return nil, err
	}
	r.mu.RLock()
	entries := dir.entries
	r.mu.RUnlock()
	if entries != nil {
		return entries, nil
	}
	children, size, err := r.volume.list(dir.extents[0])
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if dir.entries != nil {
		return dir.entries, nil
	}
	// A moved directory's first sector counts twice, once for its parent.
	if r.listed+size > 2*r.volume.size {
		return nil, errOverlap
	}
	if dir.entries, err = r.number(children); err == nil {
		r.listed += size
	}
	return dir.entries, err
}

// number gives inodes their nodes, or after an error none. The caller holds the lock.
func (r *Reader) number(children []*inode) ([]snapshot.Entry, error) {
	if len(r.inodes)+len(children) > maxNodes {
		return nil, fmt.Errorf("the image has more than the limit of %d entries", maxNodes)
	}
	entries, before := make([]snapshot.Entry, len(children)), len(r.inodes)
	for i, in := range children {
		entries[i] = snapshot.Entry{Name: in.name, Node: snapshot.Node(len(r.inodes)), Type: in.Mode.Type()}
		isDir := in.Mode.Type() == snapshot.TypeDir
		if len(in.extents) > 0 && (isDir || in.Nlink > 1) {
			switch known, ok := r.byOffset[in.extents[0].Offset]; {
			case !ok:
				r.byOffset[in.extents[0].Offset] = entries[i].Node
			case isDir:
				r.forgetFrom(before)
				return nil, damaged("%q: directory cycle: it is listed in two places", in.name)
			case r.inodes[known].Attr == in.Attr && slices.Equal(r.inodes[known].extents, in.extents):
				entries[i].Node = known
				continue
			}
		}
		r.inodes = append(r.inodes, in)
	}
	return entries, nil
}

// forgetFrom drops the latest nodes, which nobody has seen.
func (r *Reader) forgetFrom(first int) {
	for _, in := range r.inodes[first:] {
		if len(in.extents) > 0 && r.byOffset[in.extents[0].Offset] >= snapshot.Node(first) {
			delete(r.byOffset, in.extents[0].Offset)
		}
	}
	r.inodes = slices.Delete(r.inodes, first, len(r.inodes))
}

// Lookup implements snapshot.Snapshot.
func (r *Reader) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	entries, err := r.entries(dir)
	if err != nil {
		return 0, err
	}
	i, found := slices.BinarySearchFunc(entries, name, func(e snapshot.Entry, name string) int { return strings.Compare(e.Name, name) })
	if !found {
		return 0, fs.ErrNotExist
	}
	return entries[i].Node, nil
}

// ReadDir implements snapshot.Snapshot.
func (r *Reader) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	entries, err := r.entries(dir)
	return slices.Clone(entries), err
}

// ReadAt implements snapshot.Snapshot.
func (r *Reader) ReadAt(file snapshot.Node, p []byte, off int64) (n int, err error) {
	in, err := r.inode(file, snapshot.TypeRegular)
	switch {
	case err != nil:
		return 0, err
	case off < 0:
		return 0, errors.New("negative offset")
	case in.refusal != "":
		return 0, fmt.Errorf("%q: %s files are not supported", in.name, in.refusal)
	}
	for _, extent := range in.extents {
		if off < extent.Length && n < len(p) {
			part := p[n:][:min(int64(len(p)-n), extent.Length-off)]
			if err := r.volume.readFull(part, extent.Offset+off); err != nil {
				return n, err
			}
			n += len(part)
		}
		off = max(0, off-extent.Length)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// Extents returns the ranges that hold a regular file's content.
func (r *Reader) Extents(file snapshot.Node) ([]Extent, error) {
	in, err := r.inode(file, snapshot.TypeRegular)
	if err != nil {
		return nil, err
	}
	return slices.Clone(in.extents), nil
}

// Readlink implements snapshot.Snapshot.
func (r *Reader) Readlink(link snapshot.Node) (string, error) {
	in, err := r.inode(link, snapshot.TypeSymlink)
	if err != nil {
		return "", err
	}
	return in.target, nil
}

// Xattrs returns none: Rock Ridge has no extended attributes.
func (r *Reader) Xattrs(snapshot.Node) ([]snapshot.Xattr, error) { return nil, nil }
