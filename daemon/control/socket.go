package control

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

// Address says where daemons listen. Each has two sockets: a file in a private
// directory, which serves its owner from any network namespace, and an abstract one,
// which other users can reach and which needs no directory.
type Address struct {
	name  string
	owner int
	// shared is set when several daemons may listen at once.
	shared bool
}

// OfMount returns the address of a mount's daemon.
func OfMount(m mounttable.Mount) Address { return Address{name: m.Device, owner: m.Owner} }

// OfCache returns the address of this user's daemons that use a cache.
func OfCache(dir string) Address {
	sum := sha256.Sum256([]byte(abspath.Canonical(dir)))
	return Address{name: fmt.Sprintf("cache%x", sum[:8]), owner: os.Geteuid(), shared: true}
}

// dirs lists where the socket file may be, best first. It depends on no environment
// variable, so that a daemon started by mount(8) is found from a shell.
func (a Address) dirs() []string {
	idMap, _ := os.ReadFile("/proc/self/uid_map")
	uid := outerID(string(idMap), a.owner)
	run := fmt.Sprintf("/run/user/%d/deltafs", uid)
	if uid == 0 {
		run = "/run/deltafs"
	}
	return []string{run, fmt.Sprintf("/tmp/deltafs-%d", uid)}
}

// outerID returns what a user is called outside this user namespace, where the users
// who are each root in a namespace of their own differ.
func outerID(idMap string, uid int) int {
	for line := range strings.Lines(idMap) {
		var inside, outside, count int64
		if _, err := fmt.Sscan(line, &inside, &outside, &count); err == nil && int64(uid) >= inside && int64(uid)-inside < count {
			return int(outside + int64(uid) - inside)
		}
	}
	return uid
}

// files returns the socket files that exist. Their names also hold a process id, so
// that a daemon on its way out cannot remove its successor's.
func (a Address) files() (paths []string) {
	for _, dir := range a.dirs() {
		found, _ := filepath.Glob(filepath.Join(dir, a.name+"-*.sock"))
		paths = append(paths, found...)
	}
	return paths
}

// abstractNames has several names, since a daemon on its way out may still hold one.
func (a Address) abstractNames() (names []string) {
	for i := range 4 {
		names = append(names, fmt.Sprintf("@deltafs/%s/%d", a.name, i))
	}
	return names
}

// Listen opens those of the two sockets that it can, and fails if that is neither.
// Closing a listener leaves its file, for the next process that serves it.
func (a Address) Listen() (listeners []*net.UnixListener, err error) {
	for _, path := range a.files() {
		if !a.shared || abandoned(path) {
			_ = os.Remove(path)
		}
	}
	var paths []string
	for _, dir := range a.dirs() {
		if len(paths) == 0 && makePrivateDir(dir) {
			paths = append(paths, filepath.Join(dir, fmt.Sprintf("%s-%d.sock", a.name, os.Getpid())))
		}
	}
	for _, names := range [][]string{paths, a.abstractNames()} {
		for _, name := range names {
			var listener *net.UnixListener
			if listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: name}); err == nil {
				listener.SetUnlinkOnClose(false)
				listeners = append(listeners, listener)
				break
			}
		}
	}
	if len(listeners) == 0 {
		return nil, fmt.Errorf("control socket: %w", err)
	}
	return listeners, nil
}

func abandoned(path string) bool {
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

func makePrivateDir(dir string) bool {
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return false
	}
	var st syscall.Stat_t
	return syscall.Lstat(dir, &st) == nil && st.Mode == syscall.S_IFDIR|0o700 && int(st.Uid) == os.Geteuid()
}

// Dial yields a connection to each socket at which root or the owner listens. Anyone
// can take an abstract name, so the others are passed over.
func (a Address) Dial(yield func(*net.UnixConn) bool) {
	for _, name := range slices.Concat(a.files(), a.abstractNames()) {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: name})
		if err != nil {
			continue
		}
		if peer, err := PeerOf(conn); err != nil || !peer.Controls(a.owner) {
			_ = conn.Close()
		} else if !yield(conn) {
			return
		}
	}
}
