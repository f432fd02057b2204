package control

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Peer is the user at the other end of a socket, as the kernel vouches for it.
type Peer struct {
	UID    uint32
	Groups []uint32
	// PID is zero for a process outside this PID namespace.
	PID int
}

// PeerOf returns who made conn, or listened for it.
func PeerOf(conn *net.UnixConn) (peer Peer, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return peer, err
	}
	controlErr := raw.Control(func(fd uintptr) {
		var user *unix.Ucred
		if user, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			peer.UID, peer.PID = user.Uid, int(user.Pid)
			peer.Groups, err = peerGroups(fd)
			peer.Groups = append(peer.Groups, user.Gid)
		}
	})
	return peer, cmp.Or(controlErr, err)
}

func peerGroups(fd uintptr) ([]uint32, error) {
	const idSize = 4
	for size := uint32(64 * idSize); ; {
		groups := make([]uint32, size/idSize)
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		switch errno {
		case 0:
			return groups[:size/idSize], nil
		case unix.ERANGE: // The kernel has put the size that it needs in size.
		default:
			return nil, errno
		}
	}
}

// Controls reports whether p may command a daemon of the given owner.
func (p Peer) Controls(owner int) bool { return p.UID == 0 || int(p.UID) == owner }

// SharesPIDs reports whether p is in this PID namespace, so that both number processes alike.
func (p Peer) SharesPIDs() bool {
	own, _ := os.Readlink("/proc/self/ns/pid")
	theirs, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/pid", p.PID))
	return err == nil && own == theirs
}
