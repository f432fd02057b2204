// Package snapshot defines an immutable file tree, and walks and compares such trees.
//
// A [Snapshot] is addressed by [Node] and not by path, so that an open file
// stays readable whatever happens to its name. Package image opens SquashFS and
// ISO 9660 files as snapshots, package delta keeps one current, and package
// fusefs mounts one.
package snapshot

import "syscall"

// Node names a file, directory or other object within one snapshot. Hard links
// share a Node; nothing else does. It means nothing to another snapshot, but is
// the same each time that one image is opened.
type Node uint64

// Mode is a Unix st_mode: a type and twelve permission bits.
type Mode uint32

// The types that [Mode.Type] returns.
const (
	TypeRegular Mode = syscall.S_IFREG
	TypeDir     Mode = syscall.S_IFDIR
	TypeSymlink Mode = syscall.S_IFLNK
	TypeBlock   Mode = syscall.S_IFBLK
	TypeChar    Mode = syscall.S_IFCHR
	TypeFIFO    Mode = syscall.S_IFIFO
	TypeSocket  Mode = syscall.S_IFSOCK
)

// Type returns m without its permission bits.
func (m Mode) Type() Mode { return m & syscall.S_IFMT }

// Perm returns the permission bits, with setuid, setgid and sticky.
func (m Mode) Perm() Mode { return m & 0o7777 }

// Attr is what stat reports of a node.
type Attr struct {
	Mode  Mode
	Nlink uint32
	UID   uint32
	GID   uint32
	// Rdev is a device's number, in the kernel's 32-bit encoding.
	Rdev uint32
	// Size is the length of a file or of a link's target.
	Size int64
	// Sparse counts the bytes of Size that lie in holes.
	Sparse int64
	// Mtime is in seconds since 1970.
	Mtime int64
}

// Entry is one name in a directory. The name is not empty, "." or "..", and
// holds neither a slash nor a NUL.
type Entry struct {
	Name string
	Node Node
	Type Mode
	// Number is the node's inode number in its image, or zero if it has none. A
	// mount makes st_ino from it, or else from Node.
	Number uint32
}

// Xattr is an extended attribute. The name includes its namespace.
type Xattr struct {
	Name  string
	Value []byte
}

// XattrUse says whether a snapshot has extended attributes.
type XattrUse uint8

const (
	// XattrsPossible promises nothing.
	XattrsPossible XattrUse = iota
	// XattrsAbsent means that no node has any, though those of a later version may.
	XattrsAbsent
	// XattrsUnsupported means that the snapshot's format cannot hold any.
	XattrsUnsupported
)

// Totals is what is known of a snapshot as a whole. It may be incomplete until the root
// has been read, since asking for it never waits.
type Totals struct {
	// Nodes counts the files, directories and other objects.
	Nodes int64
	// Bytes is the size of the image.
	Bytes int64
	// Xattrs lets a mount spare programs from asking each file.
	Xattrs XattrUse
}

// Snapshot is an immutable tree. Its methods are safe for concurrent use. Those
// of a [Partial] snapshot may wait for the network, for a bounded time.
type Snapshot interface {
	Root() Node
	Totals() Totals
	Stat(node Node) (Attr, error)
	// Lookup returns an error matching fs.ErrNotExist when dir lacks the name.
	Lookup(dir Node, name string) (Node, error)
	// ReadDir lists dir in bytewise order of name. The caller owns the slice.
	ReadDir(dir Node) ([]Entry, error)
	// ReadAt reads a regular file under the contract of io.ReaderAt.
	ReadAt(file Node, p []byte, off int64) (int, error)
	Readlink(link Node) (string, error)
	Xattrs(node Node) ([]Xattr, error)
}

// Fingerprint stands for the content of a node. Equal fingerprints mean equal
// content, even across snapshots; different ones prove nothing.
type Fingerprint [32]byte

// Fingerprinter is a snapshot that can show equality without reading content.
type Fingerprinter interface {
	// Fingerprint covers a regular file's bytes, or everything below a directory,
	// attributes included. It reports false when it has no cheap answer, and never
	// fetches content.
	Fingerprint(node Node) (Fingerprint, bool)
}

// Comparer is a snapshot that can compare its files with those of some others, without
// unpacking them.
type Comparer interface {
	// Matcher returns nil if it cannot for other. With withAttr, files match only if their
	// [Attr] do too.
	Matcher(other Snapshot, withAttr bool) Matcher
}

// Matcher reports true only for regular files with the same bytes; false proves nothing.
// It is safe for concurrent use, and fetches no content.
type Matcher func(own, others Node) bool

// Spanner is a snapshot in which the nodes below a directory form a run. Below two
// directories with one fingerprint, each name lies as far into its run as its twin.
type Spanner interface {
	// Span returns the run, without its end. Only a hard link may have a node outside it.
	Span(dir Node) (first, end Node)
}

// Partial is a snapshot that fetches what it lacks on demand.
type Partial interface {
	// Complete reports whether everything is here. It is cheap enough to call
	// for every read.
	Complete() bool
	// Present reports whether a regular file can be read without the network.
	Present(file Node) bool
}

// Cacher is a [Partial] snapshot that can answer from what is here.
type Cacher interface {
	// Cached returns the same tree, which fails wherever it would wait for the network.
	Cached() Snapshot
}

// HoleFinder is a snapshot that knows where the holes of its sparse files are.
type HoleFinder interface {
	// NextData returns the first stretch of a regular file, at or after off, that
	// lies in no hole. It returns io.EOF when there is none.
	NextData(file Node, off int64) (start, end int64, err error)
}
