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

	"github.com/deltafs/deltafs/internal/base/rawpath"
	"github.com/deltafs/deltafs/internal/base/unixsock"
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

// linkOf closes file.
func linkOf(file *os.File) (*link, error) {
	conn, err := unixsock.Conn(file)
	if err != nil {
		return nil, err
	}
	return &link{conn: conn}, nil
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
	body, err := json.Marshal(rawpath.JSON(m))
	if err != nil {
		return err
	}
	err = binary.Write(l.conn, binary.LittleEndian, header{protocolVersion, uint32(len(files)), uint32(len(body))})
	for _, file := range files {
		if err == nil {
			err = unixsock.SendFile(l.conn, file.File)
		}
	}
	if err == nil {
		_, err = l.conn.Write(body)
	}
	return err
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
		if unclaimed[i], err = unixsock.ReceiveFile(l.conn, "inherited"); err != nil {
			return m, err
		}
	}
	body := make([]byte, h.Size)
	if _, err := io.ReadFull(l.conn, body); err != nil {
		return m, err
	}
	if err := json.Unmarshal(body, rawpath.JSON(&m)); err != nil {
		return m, fmt.Errorf("%w: %w", errProtocol, err)
	}
	for _, file := range m.files() {
		file.File = unclaimed[file.Index]
		delete(unclaimed, file.Index)
	}
	return m, nil
}

// expect is receive for a message of one kind.
func (l *link) expect(want kind) (message, error) {
	m, err := l.receive()
	if err == nil && m.Kind != want {
		err = fmt.Errorf("%w: got %q in place of %q", errProtocol, m.Kind, want)
	}
	return m, err
}
