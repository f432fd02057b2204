package daemon

import (
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/host/mounttable"
)

// Unmount removes a mount, live or dead, and gives its daemon a moment to end, so
// that the cache is free on return. A bind mount elsewhere keeps the daemon going.
func Unmount(m mounttable.Mount) error {
	if m.Dead() {
		return m.Abort()
	}
	process := -1
	if result, err := control.Call(m, control.Request{Op: control.OpStatus}, nil); err == nil {
		if process, err = unix.PidfdOpen(result.Status.PID, 0); err == nil {
			defer unix.Close(process)
		}
	}
	if err := m.Unmount(); err != nil {
		return err
	}
	if process >= 0 {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(process), Events: unix.POLLIN}}, int(stopTimeout.Milliseconds()))
	}
	return nil
}
