package scout

import (
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/unixsock"
)

// CopyCommand is the first argument with which this binary calls [SendCopy].
const CopyCommand = "copy-mount"

// copyMount returns the root of a private copy of the mount of a device at dir.
func copyMount(dir, device string) (*os.File, error) {
	how := copyDirectly
	if os.Geteuid() != 0 {
		how = copyInUserNamespace
	}
	root, err := how(dir)
	if err != nil {
		return nil, err
	}
	var stat unix.Statx_t
	err = os.NewSyscallError("statx", unix.Statx(int(root.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &stat))
	if err == nil && fmt.Sprintf("%d:%d", stat.Dev_major, stat.Dev_minor) != device {
		err = fmt.Errorf("%s now shows another filesystem", dir)
	}
	if err != nil {
		_ = root.Close()
		return nil, err
	}
	return root, nil
}

// copyDirectly needs the right to mount.
func copyDirectly(dir string) (*os.File, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_NO_AUTOMOUNT)
	if err != nil {
		return nil, os.NewSyscallError("open_tree", err)
	}
	return os.NewFile(uintptr(fd), dir), nil
}

// copyInUserNamespace has a process make the copy in namespaces of its own. It exits at
// once, since those hold every mount of the machine.
func copyInUserNamespace(dir string) (*os.File, error) {
	link, err := start(CopyCommand, dir, &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER | unix.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
	}, nil)
	if err != nil {
		return nil, err
	}
	defer link.Close()
	_ = link.SetDeadline(time.Now().Add(patience))
	return unixsock.ReceiveFile(link, dir)
}

// SendCopy is the process that copies the mount at dir for an unprivileged server.
func SendCopy(dir string) error {
	link, err := unixsock.Conn(os.NewFile(linkFD, "server"))
	if err != nil {
		return err
	}
	root, err := copyDirectly(dir)
	if err != nil {
		return err
	}
	return unixsock.SendFile(link, root)
}
