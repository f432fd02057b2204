// Package unixsock connects processes by Unix stream sockets, and passes descriptors over them.
package unixsock

import (
	"errors"
	"net"
	"os"
	"syscall"
)

// Pair returns two connected sockets, which block.
func Pair() (a, b *os.File, err error) {
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	return os.NewFile(uintptr(fds[0]), "socket"), os.NewFile(uintptr(fds[1]), "socket"), nil
}

// Conn turns a socket into a connection, and closes it.
func Conn(socket *os.File) (*net.UnixConn, error) {
	defer socket.Close()
	conn, err := net.FileConn(socket)
	if err != nil {
		return nil, err
	}
	unixConn, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, errors.Join(syscall.ENOTSOCK, conn.Close())
	}
	return unixConn, nil
}

// ToChild returns a connection, and its other end to start a process with.
func ToChild() (ours *net.UnixConn, theirs *os.File, err error) {
	socket, theirs, err := Pair()
	if err != nil {
		return nil, nil, err
	}
	if ours, err = Conn(socket); err != nil {
		return nil, nil, errors.Join(err, theirs.Close())
	}
	return ours, theirs, nil
}

// SendFile sends one byte, which carries file.
func SendFile(conn *net.UnixConn, file *os.File) error {
	raw, err := file.SyscallConn() // Fd could make the file blocking, for all who share it.
	if err != nil {
		return err
	}
	return errors.Join(raw.Control(func(fd uintptr) {
		_, _, err = conn.WriteMsgUnix([]byte{0}, syscall.UnixRights(int(fd)), nil)
	}), err)
}

// ReceiveFile is the other side of [SendFile].
func ReceiveFile(conn *net.UnixConn, name string) (*os.File, error) {
	rights := make([]byte, syscall.CmsgSpace(4))
	_, size, _, _, err := conn.ReadMsgUnix(make([]byte, 1), rights)
	if err != nil {
		return nil, err
	}
	if messages, _ := syscall.ParseSocketControlMessage(rights[:size]); len(messages) == 1 {
		if fds, _ := syscall.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return os.NewFile(uintptr(fds[0]), name), nil
		}
	}
	return nil, errors.New("a descriptor was lost on its way; is the limit on open files too low?")
}
