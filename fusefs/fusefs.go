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
//
// The mount lives as long as this process. If that is killed during a switch or a cold
// read, it can stay in the kernel, with its readers, until "umount -f" frees them.
package fusefs

import (
	"errors"
	"fmt"
	"sync"

	"github.com/deltafs/deltafs/fusefs/engine"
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
	conn   *engine.Conn
	server *engine.FS
	// closing keeps conn open while it is asked.
	closing sync.Mutex
}

// Mount serves snap at dir, and returns once it is readable. Release, which may
// be nil, is called when snap is of no more use, even if Mount fails.
func Mount(dir string, snap snapshot.Snapshot, release func(), opts Options) (*FS, error) {
	first := engine.Generation{Snapshot: snap, Release: release}
	conn, err := engine.Connect(dir, engine.MountOptions{Source: opts.Source, AllowOther: opts.AllowOther, NoExec: opts.NoExec})
	if err != nil {
		first.Discard()
		return nil, err
	}
	server, err := conn.Serve(engine.Options{First: first, OnError: opts.OnError})
	if err != nil {
		conn.Close()
		return nil, errors.Join(fmt.Errorf("mount %s: %w", dir, err), conn.Unmount())
	}
	if !opts.OtherProcessesOnly {
		conn.Probe()
	}
	fs := &FS{conn: conn, server: server}
	go func() {
		<-server.Done()
		fs.closing.Lock()
		defer fs.closing.Unlock()
		conn.Close()
	}()
	return fs, nil
}

// Switch replaces the served snapshot with next, and returns once no path lookup
// can give the old one. On an error the old one stays. Release, which may be nil,
// is called when next is of no more use, even if Switch fails.
//
// Switch compares the content of every file that was ever looked up or listed, unless
// fingerprints agree; readers go on meanwhile.
func (fs *FS) Switch(next snapshot.Snapshot, release func()) error {
	return fs.server.Switch(engine.Generation{Snapshot: next, Release: release})
}

// Unmount detaches the filesystem, and fails while it is in use. It waits for [FS.Done],
// unless a copy of the mount is left, such as a bind mount. That one is still served.
func (fs *FS) Unmount() error {
	fs.closing.Lock()
	defer fs.closing.Unlock()
	select {
	case <-fs.Done():
		return nil
	default:
	}
	if err := fs.conn.Unmount(); err != nil {
		return err
	}
	if fs.conn.Gone() {
		<-fs.Done()
	}
	return nil
}

// Done is closed when the filesystem and all copies of it have been unmounted, by whatever means.
func (fs *FS) Done() <-chan struct{} { return fs.server.Done() }
