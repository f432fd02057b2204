package daemon

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/daemon/keeper"
	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/fusefs/engine"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// This file runs in the commands that mount and unmount.

// ErrAlreadyMounted matches the error for a directory with a live deltafs on it.
var ErrAlreadyMounted = errors.New("is already mounted")

// NewJob clears the mount point, and returns what a keeper needs to mount there. The
// config must be resolved.
func NewJob(s Settings, log *slog.Logger) (job keeper.Job, err error) {
	c := s.Config
	for _, path := range []string{c.Dir, c.Cache} {
		if !filepath.IsAbs(path) { // To the daemon it would mean something else.
			return job, fmt.Errorf("%s is relative to a working directory that has been removed; give its whole path", path)
		}
	}
	if err := makeMountPoint(c); err != nil {
		return job, err
	}
	if err := clearMountPoint(c.Dir, log); err != nil {
		return job, err
	}
	job = keeper.Job{Dir: c.Dir, Cache: c.Cache, Name: c.Name, Choice: c.Choice(), Options: engine.MountOptions{
		Source: fetch.Redact(cmp.Or(c.Label, c.Source)), AllowOther: c.AllowOther, NoExec: c.NoExec, Generic: c.Generic,
	}}
	job.Settings, err = json.Marshal(rawpath.JSON(s))
	return job, err
}

// makeMountPoint does for an fstab line with X-mount.mkdir what mount(8) would.
func makeMountPoint(c mountspec.Spec) error {
	for _, option := range c.Generic {
		if name, value, _ := strings.Cut(option, "="); strings.EqualFold(name, "X-mount.mkdir") {
			mode, err := strconv.ParseUint(cmp.Or(value, "755"), 8, 9)
			if err != nil {
				return fmt.Errorf("%w: %s needs a mode such as 0755", delta.ErrOptions, name)
			}
			if _, err := mounttable.Find(c.Dir); err != nil { // A dead mount must not be touched.
				return os.MkdirAll(c.Dir, os.FileMode(mode))
			}
		}
	}
	return nil
}

// clearMountPoint removes a dead mount, and refuses a live one.
func clearMountPoint(dir string, log *slog.Logger) error {
	if m, err := mounttable.Find(dir); err == nil {
		if !m.Dead() {
			return fmt.Errorf("%s %w, from %s", dir, ErrAlreadyMounted, m.Source)
		}
		log.Info(fmt.Sprintf("replacing the dead mount on %s", dir))
		for _, bound := range m.Binds() {
			log.Warn(fmt.Sprintf("%s is a bind mount of the dead one, and stays dead; unmount it and bind it again", bound.Dir))
		}
		if err := m.Abort(); err != nil {
			return err
		}
	}
	if info, err := os.Stat(dir); errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("the mount point %s does not exist; create it first", dir)
	} else if err == nil && !info.IsDir() {
		return fmt.Errorf("the mount point %s is not a directory", dir)
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.Readdirnames(1); !errors.Is(err, io.EOF) {
		log.Warn(fmt.Sprintf("%s is not empty: the mount hides what is there", dir))
	}
	return nil
}

// exitWait is how long an unmount waits for the daemon to end.
const exitWait = 3 * time.Second

// Unmount removes a mount, live or dead, and gives its daemon a moment to end, so
// that the cache is free on return. A bind mount or another view keeps the daemon going.
func Unmount(m mounttable.Mount) error {
	if m.Dead() {
		return m.Abort()
	}
	process := -1
	if result, err := control.Call(m, control.Request{Op: control.OpStatus}, nil); err == nil && len(m.Binds())+len(result.Status.SharedWith) == 0 {
		if process, err = unix.PidfdOpen(result.Status.KeeperPID, 0); err == nil {
			defer unix.Close(process)
		}
	}
	if err := m.Unmount(); err != nil {
		return err
	}
	if process >= 0 {
		awaitExit(process)
	}
	return nil
}

func awaitExit(pidfd int) {
	for deadline := time.Now().Add(exitWait); time.Now().Before(deadline); {
		_, err := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, int(time.Until(deadline).Milliseconds())+1)
		if !errors.Is(err, unix.EINTR) {
			return
		}
	}
}
