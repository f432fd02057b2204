package engine

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// probeID is the node id of a file that exists for the probe alone. No record has it.
const probeID = 1 << 32

func (s *state) probeNames() (missing, file string) {
	missing = fmt.Sprintf(".deltafs-probe-%08x", s.salt)
	return missing, missing + "-file"
}

// Probe finds out how the kernel behaves, by using the mount. It needs a running server.
// Without it, the kernel is judged by its version, and the serving process must not open
// files on the mount.
func (c *Conn) Probe() { <-c.StartProbe() }

// StartProbe returns a channel that is closed when the probe has ended. Close ends it too.
func (c *Conn) StartProbe() <-chan struct{} {
	ended := make(chan struct{})
	c.inKernel.Go(func() {
		defer close(ended)
		c.probe()
	})
	return ended
}

func (c *Conn) probe() {
	c.state.probing.Store(true)
	defer c.state.probing.Store(false)
	missing, file := c.state.probeNames()
	if errors.Is(unix.Lstat(filepath.Join(c.dir, missing), new(unix.Stat_t)), unix.ENOENT) {
		drop := invalidation{kind: dropName, id: fuse.FUSE_ROOT_ID, name: missing}
		c.state.reliableDrops.Store(deliver(c.device(), drop.appendTo(nil), nil)[0] == delivered)
	}
	// Go polls each file that it opens, in a way that can keep the answer from being
	// scheduled. After one refusal the kernel stops asking.
	if fd, err := unix.Open(filepath.Join(c.dir, file), unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		_ = unix.Close(fd)
	}
}

// answerProbe reports whether name is one of the probe's.
func (t *tree) answerProbe(name string, out *fuse.EntryOut) bool {
	missing, file := t.state.probeNames()
	if name == file {
		out.NodeId, out.Attr = probeID, fuse.Attr{Ino: math.MaxUint32, Mode: unix.S_IFREG | 0o444, Nlink: 1}
		out.SetAttrTimeout(forever)
	}
	return name == missing || name == file
}
