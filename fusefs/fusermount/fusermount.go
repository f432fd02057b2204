// Package fusermount runs fusermount3, by which users other than root mount and unmount.
package fusermount

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"syscall"

	"github.com/deltafs/deltafs/internal/base/unixsock"
)

// Mount returns the device of a new connection on dir.
func Mount(dir, options string) (*os.File, error) {
	ours, theirs, err := unixsock.ToChild()
	if err != nil {
		return nil, err
	}
	defer ours.Close()
	err = run([]*os.File{theirs}, "-o", options, "--", dir)
	if _ = theirs.Close(); err != nil {
		return nil, err
	}
	return unixsock.ReceiveFile(ours, "/dev/fuse")
}

// Unmount is umount2(2) for any user. Only root's MNT_FORCE has an effect.
func Unmount(dir string, flags int) error {
	switch {
	case os.Geteuid() == 0:
		return syscall.Unmount(dir, flags)
	case flags&syscall.MNT_DETACH != 0:
		return run(nil, "-uz", "--", dir)
	}
	return run(nil, "-u", "--", dir)
}

func run(files []*os.File, args ...string) error {
	program := "fusermount3"
	if _, err := exec.LookPath(program); err != nil {
		program = "/bin/fusermount3" // PATH is often unset under mount(8).
	}
	cmd := exec.Command(program, args...)
	cmd.Env, cmd.ExtraFiles = []string{"_FUSE_COMMFD=3"}, files
	out, err := cmd.CombinedOutput()
	if out = bytes.TrimSpace(out); err != nil && len(out) > 0 {
		return errors.New(string(out))
	}
	return err
}
