package dirtree

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/snapshot"
)

// Stamp is what stat says of a file's identity and last change. Times are in nanoseconds.
type Stamp struct {
	Device, Inode      uint64
	Size, Mtime, Ctime int64
}

func stampOf(st *unix.Stat_t) Stamp {
	return Stamp{uint64(st.Dev), st.Ino, st.Size, st.Mtim.Nano(), st.Ctim.Nano()} //nolint:unconvert // Dev is narrower on some systems.
}

const zfsMagic = 0x2fc12fc1

// keepingCtime are the filesystems whose ctime the kernel sets at every change. In
// SquashFS, FAT or FUSE it is only a stored time, and inode numbers repeat between mounts.
// tmpfs, which may also lie under an overlay, takes no note of writes through a mapping.
var keepingCtime = []uint32{
	unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.BCACHEFS_SUPER_MAGIC,
	zfsMagic, unix.NFS_SUPER_MAGIC,
}

// Stamp returns a node's stamp as it was scanned. It is lasting if a later scan that finds
// the same stamp has found the same extended attributes, and the content that a read gives
// after [Tree.Flush].
func (t *Tree) Stamp(n snapshot.Node) (stamp Stamp, lasting bool) {
	return t.node(n).stamp(), t.node(n).lasts()
}

// Flush writes out the filesystem that holds a regular file. Writing to a mapped page sets
// the file's times only when that page is clean, so until then a change may leave no trace.
func (t *Tree) Flush(file snapshot.Node) error {
	path := t.node(file).path()
	fd, err := open(path, 0)
	if err == nil {
		err = errors.Join(unix.Syncfs(fd), unix.Close(fd))
	}
	if err != nil {
		return failure(path, err)
	}
	return nil
}

func (n node) lasts() bool {
	// A whole second is the mark of an image builder's fixed time.
	return n.keepsCtime && n.ctime%int64(time.Second) != 0
}

// ctimeNow reads the clock that the kernel takes ctimes from. No later change gets an earlier one.
func ctimeNow() int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) // Zero makes every file recent.
	return now.Nano()
}

// checkDevice reports whether the filesystem of the file at path keeps true ctimes.
func (s *scanner) checkDevice(c class, path string) bool {
	if _, known := s.keepsCtime[c.device]; !known && c.mode.Type() != snapshot.TypeSymlink {
		var fs unix.Statfs_t
		s.keepsCtime[c.device] = unix.Statfs(path, &fs) == nil && slices.Contains(keepingCtime, uint32(fs.Type))
		s.tree.atRest = s.tree.atRest && fs.Type != unix.NFS_SUPER_MAGIC // Its times are those of another clock.
	}
	return s.keepsCtime[c.device]
}
