// Package iso9660 reads ISO 9660 images as snapshots, one directory at a time, so
// that an image can be used before it has been fetched.
//
// An image can hold several hierarchies over the same content. One is served: Rock
// Ridge, Joliet or the plain one, in that order of preference.
//
// Damage fails only the call that needs the damaged bytes. A file whose content or
// target is lost is still listed, and the good names of a damaged directory can still
// be looked up.
package iso9660

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/base/lru"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	maxImageSize     = 1 << 42
	maxDirectorySize = 64 << 20
	// maxNodes bounds memory, since a listed directory is kept.
	maxNodes = 4 << 20
)

// Reader is an open image. It is safe for concurrent use and needs no closing.
type Reader struct {
	volume volume
	root   snapshot.Node
	blocks *lru.Cache[zisofsBlock, []byte]

	mu     sync.RWMutex
	inodes map[snapshot.Node]*inode
	// listed is the size of the directories that have been listed.
	listed int64
}

var _ snapshot.Snapshot = (*Reader)(nil)

// Open reads an image's volume descriptors and the attributes of its root. An image
// that is shorter than it says is refused, unless it lacks only padding.
func Open(source io.ReaderAt, size int64) (*Reader, error) {
	if size > maxImageSize {
		return nil, fmt.Errorf("an ISO 9660 image of %d bytes is above the limit of %d", size, int64(maxImageSize))
	}
	r := &Reader{
		volume: volume{source: source, size: size},
		blocks: lru.New[zisofsBlock](zisofsCacheSize, func(block []byte) int { return len(block) }),
	}
	err := r.volume.open()
	if err == nil {
		root := r.volume.inodeOf(r.volume.root)
		r.root = root.sharedNode()
		r.inodes = map[snapshot.Node]*inode{r.root: root}
	}
	isShort := size < r.volume.statedSize
	if err == nil && isShort {
		err = r.checkAllIsHere()
	}
	if isShort && errors.Is(err, errBeyondEnd) {
		err = damaged("it is truncated, at %d of %d bytes", size, r.volume.statedSize)
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Reader) checkAllIsHere() error {
	return snapshot.Walk(r, r.root, func(_ string, node snapshot.Node, _ snapshot.Attr) error {
		in, err := r.inode(node, 0)
		if err == nil && errors.Is(in.flaw, errBeyondEnd) {
			return in.flaw
		}
		return err
	})
}

// Root returns the top directory.
func (r *Reader) Root() snapshot.Node { return r.root }

// Totals counts the nodes met so far, since an image does not say how many it has.
func (r *Reader) Totals() snapshot.Totals {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return snapshot.Totals{Nodes: int64(len(r.inodes)), Bytes: r.volume.size}
}

// DropCaches releases the decompressed blocks that the reader holds. It stays usable.
func (r *Reader) DropCaches() { r.blocks.Clear() }

// Stat implements snapshot.Snapshot.
func (r *Reader) Stat(node snapshot.Node) (snapshot.Attr, error) {
	in, err := r.inode(node, 0)
	if err != nil {
		return snapshot.Attr{}, err
	}
	return in.Attr, nil
}

// Lookup implements snapshot.Snapshot.
func (r *Reader) Lookup(node snapshot.Node, name string) (snapshot.Node, error) {
	dir, err := r.directory(node)
	if err != nil {
		return 0, err
	}
	i, found := slices.BinarySearchFunc(dir.entries, name, func(e snapshot.Entry, name string) int { return strings.Compare(e.Name, name) })
	if !found {
		return 0, cmp.Or(dir.flaw, fs.ErrNotExist)
	}
	return dir.entries[i].Node, nil
}

// ReadDir implements snapshot.Snapshot.
func (r *Reader) ReadDir(node snapshot.Node) ([]snapshot.Entry, error) {
	dir, err := r.directory(node)
	if err != nil {
		return nil, err
	}
	if dir.flaw != nil {
		return nil, dir.flaw
	}
	return slices.Clone(dir.entries), nil
}

// ReadAt implements snapshot.Snapshot.
func (r *Reader) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	in, err := r.sound(file, snapshot.TypeRegular)
	switch {
	case err != nil:
		return 0, err
	case off < 0:
		return 0, errors.New("negative offset")
	case in.zisofs != nil:
		return r.readCompressed(in, p, off)
	}
	return r.volume.readExtents(in.extents, p, off)
}

// Extents returns the ranges that a read of a regular file needs.
func (r *Reader) Extents(file snapshot.Node) ([]byterange.Range, error) {
	in, err := r.inode(file, snapshot.TypeRegular)
	if err != nil || in.flaw != nil {
		return nil, err
	}
	return slices.Clone(in.extents), nil
}

// Readlink implements snapshot.Snapshot.
func (r *Reader) Readlink(link snapshot.Node) (string, error) {
	in, err := r.sound(link, snapshot.TypeSymlink)
	if err != nil {
		return "", err
	}
	return in.target, nil
}

// Xattrs returns a node's access control lists. Other attributes are not shown.
func (r *Reader) Xattrs(node snapshot.Node) ([]snapshot.Xattr, error) {
	in, err := r.inode(node, 0)
	if err != nil {
		return nil, err
	}
	return slices.Clone(in.xattrs), nil
}
