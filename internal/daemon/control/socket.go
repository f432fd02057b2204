package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/internal/host/mounttable"
)

// socketDirs lists where a user's daemons listen, best first. It depends on no
// environment variable, so that a daemon started by mount(8) is found from a shell.
func socketDirs(uid int) []string {
	run := fmt.Sprintf("/run/user/%d/deltafs", uid)
	if uid == 0 {
		run = "/run/deltafs"
	}
	return []string{run, fmt.Sprintf("/tmp/deltafs-%d", uid)}
}

// socketsOf returns the sockets named for a mount's device. Their names also hold a
// process id, so that a daemon on its way out cannot remove its successor's.
func socketsOf(m mounttable.Mount) (sockets []string) {
	for _, dir := range socketDirs(m.Owner) {
		found, _ := filepath.Glob(filepath.Join(dir, m.Device+"-*.sock"))
		sockets = append(sockets, found...)
	}
	return sockets
}

// Listen opens the control socket of a mount that this process serves.
func Listen(m mounttable.Mount) (listener *net.UnixListener, err error) {
	for _, stale := range socketsOf(m) {
		_ = os.Remove(stale)
	}
	for _, dir := range socketDirs(m.Owner) {
		if err = makePrivateDir(dir); err != nil {
			continue
		}
		path := filepath.Join(dir, fmt.Sprintf("%s-%d.sock", m.Device, os.Getpid()))
		if listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: path}); err == nil {
			return listener, nil
		}
	}
	return nil, fmt.Errorf("control socket: %w", err)
}

func makePrivateDir(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	var st syscall.Stat_t
	if err := syscall.Lstat(dir, &st); err != nil || st.Mode != syscall.S_IFDIR|0o700 || int(st.Uid) != os.Geteuid() {
		return fmt.Errorf("%s is not a private directory of this user", dir)
	}
	return nil
}

// Trusted reports whether the other end of conn is root or the given user.
func Trusted(conn *net.UnixConn, uid int) (trusted bool) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Control(func(fd uintptr) {
		peer, err := syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED)
		trusted = err == nil && (peer.Uid == 0 || int(peer.Uid) == uid)
	})
	return trusted && err == nil
}

// listenWait covers the moment between a daemon's mounting and its listening.
const listenWait = 500 * time.Millisecond

// Send connects to a mount's daemon and sends it a request. Read the answer with [Receive].
func Send(m mounttable.Mount, request Request) (net.Conn, error) {
	if uid := os.Geteuid(); uid != 0 && uid != m.Owner {
		return nil, fmt.Errorf("%s: permission denied: only root and the user who mounted it may command its daemon", m.Dir)
	}
	for deadline := time.Now().Add(listenWait); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		for _, path := range socketsOf(m) {
			conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path})
			if err != nil {
				continue
			}
			if Trusted(conn, m.Owner) && json.NewEncoder(conn).Encode(request) == nil {
				return conn, nil
			}
			_ = conn.Close()
		}
	}
	return nil, fmt.Errorf("the daemon of %s is gone; mount it again", m.Dir)
}

// statusTimeout keeps one stuck daemon from hiding the state of the others.
const statusTimeout = 10 * time.Second

// Call sends a request to a mount's daemon and waits for the result.
func Call(m mounttable.Mount, request Request, watch func(Reply)) (Result, error) {
	conn, err := Send(m, request)
	if err != nil {
		return Result{}, err
	}
	defer conn.Close()
	if request.Op == OpStatus {
		_ = conn.SetDeadline(time.Now().Add(statusTimeout))
	}
	result, err := Receive(conn, watch)
	if errors.Is(err, errNoAnswer) {
		err = fmt.Errorf("%s: %w", m.Dir, err)
	}
	return result, err
}
