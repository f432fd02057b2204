// Package fusefs serves a snapshot to the kernel, read-only, and replaces it with
// another in one step under running programs. It knows no format and no network.
//
// The kernel may cache everything for ever, so a warm tree is read with no request
// to this process. [FS.Switch] tells it exactly what has changed:
//
//   - Once any process has seen the new snapshot, no path lookup gives the old one.
//   - Open and mapped files keep their bytes, and a listing is of one snapshot.
//   - What did not change keeps its inode number and its page cache.
//
// The serving process must not map or execute files of its own mount, nor start a
// child whose working directory is on it: Go's runtime can deadlock.
package fusefs

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

// Options adjusts a mount. The zero value is usable.
type Options struct {
	// Source is shown in the mount table.
	Source string
	// AllowOther lets other users in, as far as the permissions allow. It is always
	// on for root; for others /etc/fuse.conf must have user_allow_other.
	AllowOther bool
	// NoExec forbids running programs from the mount.
	NoExec bool
	// OtherProcessesOnly promises that this process never opens a file on the mount.
	// It skips a probe that such use needs, during which a kill could hang the process.
	OtherProcessesOnly bool
	// OnError is told why a request failed with EIO. It must not block.
	OnError func(error)
}

// FS is a mounted filesystem. Its methods are safe for concurrent use.
type FS struct {
	dir       string
	kernel    *fuse.Server
	tree      *tree
	switching sync.Mutex
	unmounted chan struct{}
}

// Mount serves snap at dir, and returns once it is readable. Release, which may
// be nil, is called when snap is of no more use, even if Mount fails.
func Mount(dir string, snap snapshot.Snapshot, release func(), opts Options) (*FS, error) {
	if opts.OnError == nil {
		opts.OnError = func(error) {}
	}
	tree, err := newTree(newVersion(snap, release))
	if err != nil {
		return nil, fmt.Errorf("mount %s: %w", dir, err)
	}
	fs := &FS{tree: tree, unmounted: make(chan struct{})}
	if err := fs.attach(dir, opts); err != nil {
		tree.close()
		return nil, fmt.Errorf("mount %s: %w", dir, err)
	}
	go func() {
		fs.kernel.Serve()
		tree.close()
		close(fs.unmounted)
	}()
	if !opts.OtherProcessesOnly {
		if err := fs.kernel.WaitMount(); err != nil {
			return nil, errors.Join(fmt.Errorf("mount %s: %w", dir, err), fs.Unmount())
		}
	}
	return fs, nil
}

func (fs *FS) attach(dir string, opts Options) (err error) {
	if fs.dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	if info, err := os.Stat(fs.dir); err != nil {
		return errors.Unwrap(err)
	} else if !info.IsDir() || strings.HasPrefix(fs.dir, "/dev/fd/") {
		return syscall.ENOTDIR // go-fuse takes /dev/fd/N for an open connection.
	}
	root := os.Geteuid() == 0
	options := &fuse.MountOptions{
		Name:                 "deltafs",
		FsName:               opts.Source,
		AllowOther:           root || opts.AllowOther,
		Options:              []string{"ro", "default_permissions"},
		DirectMountStrict:    root,
		DirectMountFlags:     syscall.MS_RDONLY | syscall.MS_NOSUID | syscall.MS_NODEV,
		EnableSymlinkCaching: true,
		MaxBackground:        maxBackground,
		DisableSplice:        true,
		Logger:               slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			opts.OnError(fmt.Errorf("internal error: %v", cause))
			return fuse.EIO
		},
	}
	if opts.NoExec {
		options.Options = append(options.Options, "noexec")
	}
	if fs.kernel, err = fuse.NewServer(newHandler(fs.tree, opts.OnError), fs.dir, options); err != nil {
		hint := "is /dev/fuse there, and may this process mount?"
		if !root {
			hint = "this user needs fusermount3, access to /dev/fuse and a directory of their own"
		}
		return fmt.Errorf("%s (%s)", strings.TrimSpace(err.Error()), hint)
	}
	closeDeviceOnExec()
	return nil
}

// maxBackground is how many read-ahead requests the kernel keeps in flight. On a
// lazy mount they wait for the network, and must not starve reads of present data.
const maxBackground = 64

// closeDeviceOnExec keeps children from holding the connection, which would leave
// the mount hanging after this process dies. go-fuse opens it without O_CLOEXEC.
func closeDeviceOnExec() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		target, _ := os.Readlink("/proc/self/fd/" + entry.Name())
		if fd, err := strconv.Atoi(entry.Name()); err == nil && target == "/dev/fuse" {
			syscall.CloseOnExec(fd)
		}
	}
}

// Unmount detaches the filesystem, and fails while it is in use.
func (fs *FS) Unmount() error {
	select {
	case <-fs.unmounted:
		return nil
	default:
	}
	if err := fs.kernel.Unmount(); err != nil {
		return fmt.Errorf("unmount %s: %w", fs.dir, err)
	}
	<-fs.unmounted
	return nil
}

// Done is closed when the filesystem has been unmounted, by whatever means.
func (fs *FS) Done() <-chan struct{} { return fs.unmounted }

// Stats counts the traffic with the kernel since mounting.
type Stats struct {
	// Requests counts lookups, listings and reads of any kind.
	Requests uint64
	// Invalidations counts the calls that switches made.
	Invalidations uint64
}

// Stats returns the current counts.
func (fs *FS) Stats() Stats {
	return Stats{Requests: fs.tree.requests.Load(), Invalidations: fs.tree.invalidations.Load()}
}
