// Package mounttable finds and removes deltafs mounts without touching them, since
// any call on a stuck mount may never return.
package mounttable

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/fusefs/fusermount"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

const fsType = "fuse.deltafs"

// ErrNotMounted matches the error of [Find] for a directory with no deltafs on it.
var ErrNotMounted = errors.New("is not a deltafs mount")

// Mount is a line of the mount table.
type Mount struct {
	Dir    string
	Source string
	// Device is "major:minor", which no other live filesystem has.
	Device string
	// Owner is the user who mounted it.
	Owner int
	// AllowOther is set when other users may enter.
	AllowOther bool
	// ID stays the same when the mount is moved.
	ID string

	fsType string
	// root is the path, within the filesystem, that shows on Dir.
	root string
}

// All returns each mounted deltafs once, however often it is bound.
func All() ([]Mount, error) {
	table, err := read()
	var mounts []Mount
	for _, m := range table {
		if m.fsType == fsType && !slices.ContainsFunc(mounts, func(seen Mount) bool { return seen.Device == m.Device }) {
			mounts = append(mounts, m)
		}
	}
	return mounts, err
}

// Find returns the deltafs that is uppermost on dir.
func Find(dir string) (Mount, error) {
	m, err := uppermost(dir)
	if err == nil && m.fsType != fsType {
		err = fmt.Errorf("%s %w", dir, ErrNotMounted)
	}
	return m, err
}

// Reach is like [Find], but first has an idle automount point mounted.
func Reach(dir string) (Mount, error) {
	if m, _ := uppermost(dir); m.fsType == "autofs" {
		_, _ = os.Stat(m.Dir + "/.")
	}
	return Find(dir)
}

// Now returns m as the table has it now, after any move, or false if it has left the table.
func (m Mount) Now() (Mount, bool) {
	table, _ := read()
	i := slices.IndexFunc(table, func(now Mount) bool { return now.ID == m.ID && now.Device == m.Device })
	if i < 0 {
		return m, false
	}
	return table[i], true
}

// InPlace reports whether m is still where it was mounted.
func (m Mount) InPlace() bool {
	now, ok := m.Now()
	return ok && now.Dir == m.Dir
}

// DeviceNumber returns the st_dev of m's files.
func (m Mount) DeviceNumber() uint64 {
	var major, minor uint32
	_, _ = fmt.Sscanf(m.Device, "%d:%d", &major, &minor)
	return unix.Mkdev(major, minor)
}

// Places returns the mounts that show all of m's filesystem: m itself and its bind mounts.
func (m Mount) Places() []Mount {
	table, _ := read()
	return slices.DeleteFunc(table, func(other Mount) bool { return other.Device != m.Device || other.root != "/" })
}

// Binds returns the other mounts that show m's filesystem, or part of it.
func (m Mount) Binds() []Mount {
	table, _ := read()
	return slices.DeleteFunc(table, func(other Mount) bool { return other.Device != m.Device || other.ID == m.ID })
}

// Inner returns the mount points within m's filesystem, in the mount namespace of a process.
// Each has its path from the filesystem's root.
func (m Mount) Inner(pid int) map[string]string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/mountinfo", pid))
	table, _ := mountinfo.GetMountsFromReader(bytes.NewReader(text), nil)
	paths := map[string]string{}
	for _, outer := range table {
		if deviceOf(outer) != m.Device {
			continue
		}
		for _, inner := range table {
			if outer.ID == inner.Parent && outer.Mountpoint != inner.Mountpoint {
				paths[inner.Mountpoint] = path.Join(".", outer.Root, strings.TrimPrefix(inner.Mountpoint, outer.Mountpoint))
			}
		}
	}
	return paths
}

// SetReadAhead sets how far the kernel reads ahead in the mount's files. Only root may.
func (m Mount) SetReadAhead(kibibytes int) error {
	return os.WriteFile("/sys/class/bdi/"+m.Device+"/read_ahead_kb", fmt.Append(nil, kibibytes), 0)
}

func deviceOf(line *mountinfo.Info) string { return fmt.Sprintf("%d:%d", line.Major, line.Minor) }

func uppermost(dir string) (Mount, error) {
	table, err := read()
	if err != nil {
		return Mount{}, err
	}
	dir = abspath.Canonical(dir)
	for _, m := range slices.Backward(table) {
		if m.Dir == dir {
			return m, nil
		}
	}
	return Mount{}, nil
}

func read() ([]Mount, error) {
	table, err := mountinfo.GetMounts(nil)
	mounts := make([]Mount, len(table))
	for i, line := range table {
		m := Mount{Dir: line.Mountpoint, Source: line.Source, Device: deviceOf(line), ID: strconv.Itoa(line.ID), fsType: line.FSType, root: line.Root}
		for option := range strings.SplitSeq(line.VFSOptions, ",") {
			m.AllowOther = m.AllowOther || option == "allow_other"
			if owner, ok := strings.CutPrefix(option, "user_id="); ok {
				m.Owner, _ = strconv.Atoi(owner)
			}
		}
		mounts[i] = m
	}
	return mounts, err
}

// answerTimeout bounds the wait for statfs, which fails at once on a dead mount.
const answerTimeout = 2 * time.Second

// Dead reports whether m's connection has ended. A daemon that is silent may only be
// slow, so it counts as alive.
func (m Mount) Dead() bool {
	answer := make(chan error, 1)
	go func() { answer <- syscall.Statfs(m.Dir, new(syscall.Statfs_t)) }()
	select {
	case err := <-answer:
		return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
	case <-time.After(answerTimeout):
		return false
	}
}

// Unmount removes m, unless it is in use.
func (m Mount) Unmount() error { return m.unmount(0) }

// Detach removes m from the tree. Files that are open stay readable.
func (m Mount) Detach() error { return m.unmount(syscall.MNT_DETACH) }

// DetachWhereItIs is Detach for a mount that may have been moved or removed since.
func (m Mount) DetachWhereItIs() error {
	now, ok := m.Now()
	if !ok {
		return nil
	}
	if top, err := uppermost(now.Dir); err != nil || top.ID != now.ID {
		return errors.Join(err, fmt.Errorf("%s cannot be detached while another mount covers it", now.Dir))
	}
	return now.Detach()
}

// Abort removes m and, for root, fails whatever still waits on it.
func (m Mount) Abort() error { return m.unmount(syscall.MNT_FORCE | syscall.MNT_DETACH) }

func (m Mount) unmount(flags int) error {
	err := fusermount.Unmount(m.Dir, flags)
	if errors.Is(err, syscall.EBUSY) {
		return fmt.Errorf("%s is busy: a process has a file or its working directory there", m.Dir)
	}
	if err != nil {
		return fmt.Errorf("unmount %s: %w", m.Dir, err)
	}
	return nil
}
