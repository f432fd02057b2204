package engine

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/fusefs/fusermount"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/unixsock"
)

// The files of a connection, in the order in which they are handed over. A server gets
// a socket for each lane after them.
const (
	deviceFile = iota
	stateFile
	notesFile // And one more: versions take turns.
	connFiles = notesFile + 2
)

// Conn is the keeper's end of a mount: the connection to the kernel, and the state
// that outlives each server. Its methods are safe for concurrent use, except Close.
type Conn struct {
	dir   string
	files []*os.File
	state *state

	// inKernel has the goroutines that may wait in the kernel for a request to be answered.
	inKernel sync.WaitGroup
	mu       sync.Mutex
	// sockets has the relays' ends of the lanes.
	sockets map[*os.File]struct{}
}

// Connect mounts dir. Whatever uses the mount waits until a server runs.
func Connect(dir string, opts MountOptions) (*Conn, error) {
	c := &Conn{files: make([]*os.File, connFiles), sockets: map[*os.File]struct{}{}}
	if err := c.connect(dir, opts); err != nil {
		c.release()
		return nil, fmt.Errorf("mount %s: %w", dir, err)
	}
	return c, nil
}

func (c *Conn) connect(dir string, opts MountOptions) (err error) {
	linux := runningRelease()
	if err := linux.check(); err != nil {
		return err
	}
	if c.dir, err = abspath.Of(dir); err != nil {
		return err
	}
	for i := stateFile; i < connFiles; i++ {
		if c.files[i], err = memoryFile("deltafs-state"); err != nil {
			return err
		}
	}
	if c.state, err = createState(c.files[stateFile]); err != nil {
		return err
	}
	c.state.reliableDrops.Store(linux.dropsReliably())
	if c.files[deviceFile], err = mount(c.dir, opts); err != nil {
		return err
	}
	if c.state.minor, err = handshake(c.device()); err != nil {
		_ = c.files[deviceFile].Close() // Or unmounting would wait for an answer.
		return errors.Join(err, fusermount.Unmount(c.dir, 0))
	}
	return nil
}

// Reconnect takes over the [Conn.Files] of another keeper, and closes them if it fails.
func Reconnect(dir string, files []*os.File) (*Conn, error) {
	shared, err := receive(files, connFiles)
	if err != nil {
		return nil, err
	}
	return &Conn{dir: dir, files: files, state: shared, sockets: map[*os.File]struct{}{}}, nil
}

// receive opens the state among files that another process has handed over.
func receive(files []*os.File, count int) (shared *state, err error) {
	if len(files) > stateFile {
		shared, err = openState(files[stateFile])
	}
	if err == nil && len(files) != count {
		if err = fmt.Errorf("%d files of the mount were handed over instead of %d", len(files), count); shared != nil {
			shared.unmap()
		}
	}
	if err != nil {
		closeAll(files)
		return nil, err
	}
	for _, file := range files {
		unix.CloseOnExec(int(file.Fd())) // A child that held the device would keep a dead mount waiting.
	}
	return shared, nil
}

func closeAll(files []*os.File) {
	for _, file := range files {
		if file != nil {
			_ = file.Close()
		}
	}
}

func (c *Conn) device() int { return int(c.files[deviceFile].Fd()) }

// Files returns what [Reconnect] needs. They remain c's own.
func (c *Conn) Files() []*os.File { return slices.Clone(c.files) }

// Lend returns the files for one server's [Inherit], which the caller closes once it has
// passed them on. c sends that server's notifications until it exits.
func (c *Conn) Lend() ([]*os.File, error) {
	files, err := c.duplicate()
	for i := 0; i < laneCount && err == nil; i++ {
		var ours, theirs *os.File
		if ours, theirs, err = unixsock.Pair(); err == nil {
			files = append(files, theirs)
			c.startRelay(ours)
		}
	}
	if err != nil {
		closeAll(files)
		return nil, err
	}
	return files, nil
}

// Serve runs a server in this very process, which sends its own notifications.
func (c *Conn) Serve(opts Options) (*FS, error) {
	var link *Link
	files, err := c.duplicate()
	if err == nil {
		link, err = newLink(files, connFiles)
	}
	if err != nil {
		opts.First.Discard()
		return nil, err
	}
	return link.Serve(opts)
}

func (c *Conn) duplicate() (files []*os.File, err error) {
	for _, file := range c.files {
		fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			closeAll(files)
			return nil, os.NewSyscallError("dup", err)
		}
		files = append(files, os.NewFile(uintptr(fd), file.Name()))
	}
	return files, nil
}

func (c *Conn) startRelay(socket *os.File) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sockets[socket] = struct{}{}
	c.inKernel.Go(func() {
		relay(socket, c.device())
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.sockets, socket)
		_ = socket.Close()
	})
}

// Gone reports whether the kernel has ended the connection.
func (c *Conn) Gone() bool {
	fds := []unix.PollFd{{Fd: int32(c.device()), Events: unix.POLLIN}}
	for {
		if _, err := unix.Poll(fds, 0); !errors.Is(err, unix.EINTR) {
			return fds[0].Revents&unix.POLLERR != 0
		}
	}
}

// Unmount detaches the filesystem, and fails while it is in use.
func (c *Conn) Unmount() error {
	if err := fusermount.Unmount(c.dir, 0); err != nil {
		return fmt.Errorf("unmount %s: %w", c.dir, err)
	}
	return nil
}

// Close lets go of the connection, which the kernel aborts if no other process holds it.
// No server may be running.
func (c *Conn) Close() {
	c.mu.Lock()
	for socket := range c.sockets {
		_ = unix.Shutdown(int(socket.Fd()), unix.SHUT_RDWR)
	}
	c.mu.Unlock()
	ended := make(chan struct{})
	go func() {
		c.inKernel.Wait()
		close(ended)
	}()
	for {
		select {
		case <-ended:
			c.release()
			return
		case <-time.After(100 * time.Millisecond):
			c.failPending()
		}
	}
}

// failPending frees a notification that waits for a request which no server will answer.
func (c *Conn) failPending() {
	buf := make([]byte, minReadBuffer)
	fail := func(unique uint64) {
		_ = writeReply(c.device(), unique, fuse.Status(unix.ENOTCONN), buf[:outHeaderSize])
	}
	for i := range c.state.slotsUsed.Load() {
		if s := &c.state.slots[i]; s.length.Load() != 0 {
			fail(s.unique.Load())
			s.clear()
		}
	}
	_ = unix.SetNonblock(c.device(), true)
	defer func() { _ = unix.SetNonblock(c.device(), false) }()
	for range maxSlots {
		if _, err := unix.Read(c.device(), buf); err != nil {
			return
		}
		fail(view[fuse.InHeader](buf).Unique)
	}
}

func (c *Conn) release() {
	if c.state != nil {
		c.state.unmap()
	}
	closeAll(c.files)
}
