// Package scout lists directories of a mount just before a scanning reader does, so that
// the reader finds them in the kernel's cache.
//
// A scout is a process of its own. A thread that waits for an answer cannot be killed, so
// in the keeper or the server it could hold a dead connection open for ever.
package scout

import (
	"bufio"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/unixsock"
)

const (
	// The scout's descriptors.
	linkFD, rootFD = 3, 4
	// threads is how many listings are under way. The server then seldom sleeps between two.
	threads = 8
	// patience is how long a batch may take.
	patience = 5 * time.Second
)

// Scout is the server's end of a running scout.
type Scout struct{ link *net.UnixConn }

// Command is the first argument with which this binary calls [Run]. The second names the
// mount, for ps.
const Command = "scout"

// Start starts a scout on the mount at dir, whose device is "major:minor". The scout uses a
// private copy of the mount, so that it never makes an unmount fail. Start itself sends no
// request to the mount.
func Start(dir, device string) (*Scout, error) {
	root, err := copyMount(dir, device)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	link, err := start(Command, dir, nil, root)
	if err != nil {
		return nil, err
	}
	return &Scout{link}, nil
}

// start runs this binary, and returns a connection to it.
func start(command, dir string, attr *syscall.SysProcAttr, root *os.File) (*net.UnixConn, error) {
	ours, theirs, err := unixsock.ToChild()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	cmd := &exec.Cmd{Path: "/proc/self/exe", Args: []string{"deltafs", command, dir}, ExtraFiles: []*os.File{theirs, root}, SysProcAttr: attr}
	if err := cmd.Start(); err != nil {
		_ = ours.Close()
		return nil, err
	}
	go func() { _ = cmd.Wait() }()
	return ours, nil
}

// List returns when the scout has listed dirs, which are paths within the mount.
func (s *Scout) List(dirs []string) error {
	var batch []byte
	for _, dir := range dirs {
		batch = append(append(batch, dir...), 0)
	}
	_ = s.link.SetDeadline(time.Now().Add(patience))
	_, err := s.link.Write(append(batch, 0))
	if err == nil {
		_, err = s.link.Read(make([]byte, 1))
	}
	return err
}

// Close has the scout exit.
func (s *Scout) Close() { _ = s.link.Close() }

// Run is the scout's process. It reads batches of paths, each of which ends in a NUL, as
// the batch does too. It answers each batch with one byte.
func Run() {
	_ = os.WriteFile("/proc/self/comm", []byte("deltafs"), 0)
	runtime.GOMAXPROCS(threads + 1) // With none free, Go takes one back for every request.
	link := os.NewFile(linkFD, "server")
	var batch []string
	for in := bufio.NewReader(link); ; {
		dir, err := in.ReadString(0)
		if err != nil {
			return
		}
		if len(dir) > 1 {
			batch = append(batch, dir[:len(dir)-1])
			continue
		}
		listAll(batch)
		if _, err := link.Write([]byte{0}); err != nil {
			return
		}
		batch = batch[:0]
	}
}

// listAll takes parents first, so that their children need no lookup.
func listAll(dirs []string) {
	slices.SortStableFunc(dirs, func(a, b string) int { return strings.Count(a, "/") - strings.Count(b, "/") })
	var taken atomic.Int64
	var group sync.WaitGroup
	for range threads {
		group.Go(func() {
			buf := make([]byte, 32<<10)
			for i := int(taken.Add(1)); i <= len(dirs); i = int(taken.Add(1)) {
				list(dirs[i-1], buf)
			}
		})
	}
	group.Wait()
}

// list follows no link, since a switch may have put one in place of a directory. Whatever
// fails is left to the reader.
func list(dir string, buf []byte) {
	fd, err := unix.Openat2(rootFD, dir, &unix.OpenHow{Flags: unix.O_DIRECTORY | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS | unix.RESOLVE_BENEATH})
	if err != nil {
		return
	}
	defer unix.Close(fd)
	// The kernel allocates as much for each request as the caller has room for.
	for room := 4 << 10; ; {
		n, _ := unix.Getdents(fd, buf[:room])
		if n <= 0 {
			return
		}
		if n > room/8 {
			room = len(buf)
		}
	}
}
