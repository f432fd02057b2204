package keeper

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"

	"github.com/deltafs/deltafs/internal/daemon/keeper/child"
)

// link carries messages over a Unix stream socket. Each is a header, then one byte for
// each descriptor, which that byte carries, and then JSON.
type link struct {
	conn    *net.UnixConn
	sending sync.Mutex
}

// header stays as it is in every version of the protocol.
type header struct{ Version, Files, Size uint32 }

const (
	maxMessageSize  = 16 << 20
	maxMessageFiles = 1 << 16
)

// newLinkPair returns the two ends of a link.
func newLinkPair() (a, b *link, err error) {
	one, other, err := child.SocketPair()
	if err != nil {
		return nil, nil, err
	}
	if a, err = linkOf(one); err != nil {
		return nil, nil, errors.Join(err, other.Close())
	}
	if b, err = linkOf(other); err != nil {
		a.close()
	}
	return a, b, err
}

// linkOf closes file.
func linkOf(file *os.File) (*link, error) {
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	unixConn, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, errors.Join(syscall.ENOTSOCK, conn.Close())
	}
	return &link{conn: unixConn}, nil
}

func (l *link) close() { _ = l.conn.Close() }

// send leaves the files of m open.
func (l *link) send(m message) error {
	l.sending.Lock()
	defer l.sending.Unlock()
	files := m.files()
	for i, file := range files {
		file.Index = i
	}
	body, err := json.Marshal(m)
	if err != nil {
		return err
	}
	err = binary.Write(l.conn, binary.LittleEndian, header{protocolVersion, uint32(len(files)), uint32(len(body))})
	for _, file := range files {
		if err == nil {
			err = l.sendFile(file)
		}
	}
	if err == nil {
		_, err = l.conn.Write(body)
	}
	return err
}

func (l *link) sendFile(file *File) error {
	raw, err := file.SyscallConn() // Fd could make the file blocking, for all who share it.
	if err != nil {
		return err
	}
	return errors.Join(raw.Control(func(fd uintptr) {
		_, _, err = l.conn.WriteMsgUnix([]byte{0}, syscall.UnixRights(int(fd)), nil)
	}), err)
}

var errProtocol = errors.New("the two binaries cannot pass a mount between them")

// receive returns the next message, whose files are the caller's.
func (l *link) receive() (m message, err error) {
	var h header
	if err := binary.Read(l.conn, binary.LittleEndian, &h); err != nil {
		return m, err
	}
	if h.Version != protocolVersion || h.Size > maxMessageSize || h.Files > maxMessageFiles {
		return m, fmt.Errorf("%w (protocol %d and %d); unmount and mount again", errProtocol, h.Version, protocolVersion)
	}
	unclaimed := map[int]*os.File{}
	defer func() {
		for _, file := range unclaimed {
			_ = file.Close()
		}
	}()
	for i := range int(h.Files) {
		if unclaimed[i], err = l.receiveFile(); err != nil {
			return m, err
		}
	}
	body := make([]byte, h.Size)
	if _, err := io.ReadFull(l.conn, body); err != nil {
		return m, err
	}
	if err := json.Unmarshal(body, &m); err != nil {
		return m, fmt.Errorf("%w: %w", errProtocol, err)
	}
	for _, file := range m.files() {
		file.File = unclaimed[file.Index]
		delete(unclaimed, file.Index)
	}
	return m, nil
}

func (l *link) receiveFile() (*os.File, error) {
	rights := make([]byte, syscall.CmsgSpace(4))
	_, size, _, _, err := l.conn.ReadMsgUnix(make([]byte, 1), rights)
	if err != nil {
		return nil, err
	}
	if messages, _ := syscall.ParseSocketControlMessage(rights[:size]); len(messages) == 1 {
		if fds, _ := syscall.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return os.NewFile(uintptr(fds[0]), "inherited"), nil
		}
	}
	return nil, errors.New("a descriptor was lost on its way; is the limit on open files too low?")
}

// expect is receive for a message of one kind.
func (l *link) expect(want kind) (message, error) {
	m, err := l.receive()
	if err == nil && m.Kind != want {
		err = fmt.Errorf("%w: got %q in place of %q", errProtocol, m.Kind, want)
	}
	return m, err
}
