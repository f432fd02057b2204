// Package mounttable finds and removes deltafs mounts without touching them, since
// any call on a stuck mount may never return.
package mounttable

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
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
	Owner  int
	fsType string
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

func uppermost(dir string) (Mount, error) {
	table, err := read()
	if err != nil {
		return Mount{}, err
	}
	dir = Canonical(dir)
	for _, m := range slices.Backward(table) {
		if m.Dir == dir {
			return m, nil
		}
	}
	return Mount{}, nil
}

// Canonical returns dir as the mount table would spell it.
func Canonical(dir string) string {
	const maxLinks = 40
	for range maxLinks {
		dir, _ = filepath.Abs(dir)
		if parent, err := filepath.EvalSymlinks(filepath.Dir(dir)); err == nil {
			dir = filepath.Join(parent, filepath.Base(dir))
		}
		// Unlike stat, readlink asks nothing of a filesystem that is mounted on dir.
		target, err := os.Readlink(dir)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(dir), target)
		}
		dir = target
	}
	return dir
}

func read() ([]Mount, error) {
	data, err := os.ReadFile("/proc/self/mountinfo")
	return parse(string(data)), err
}

func parse(table string) []Mount {
	var mounts []Mount
	for line := range strings.Lines(table) {
		left, right, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		mount, filesystem := strings.Split(left, " "), strings.Split(right, " ")
		if len(mount) < 5 || len(filesystem) < 3 {
			continue
		}
		m := Mount{Dir: Unescape(mount[4]), Device: mount[2], fsType: filesystem[0], Source: Unescape(filesystem[1])}
		for option := range strings.SplitSeq(filesystem[2], ",") {
			if owner, ok := strings.CutPrefix(option, "user_id="); ok {
				m.Owner, _ = strconv.Atoi(owner)
			}
		}
		mounts = append(mounts, m)
	}
	return mounts
}

// Unescape decodes a field of the mount table or of fstab.
var Unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`, `\043`, "#").Replace

// answerTimeout is how long a daemon may take over statfs, which reads nothing.
const answerTimeout = 5 * time.Second

// Dead reports whether m's daemon is gone or stuck.
func (m Mount) Dead() bool {
	answer := make(chan error, 1)
	go func() { answer <- syscall.Statfs(m.Dir, new(syscall.Statfs_t)) }()
	select {
	case err := <-answer:
		return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
	case <-time.After(answerTimeout):
		return true
	}
}

// Unmount removes m, unless it is in use.
func (m Mount) Unmount() error { return m.unmount(0, "-u") }

// Detach removes m from the tree. Files that are open stay readable.
func (m Mount) Detach() error { return m.unmount(syscall.MNT_DETACH, "-uz") }

// Abort removes m and, for root, fails whatever still waits on it.
func (m Mount) Abort() error { return m.unmount(syscall.MNT_FORCE|syscall.MNT_DETACH, "-uz") }

func (m Mount) unmount(flags int, fusermountFlags string) error {
	if os.Geteuid() == 0 {
		err := syscall.Unmount(m.Dir, flags)
		if errors.Is(err, syscall.EBUSY) {
			return fmt.Errorf("%s is busy: a process has a file or its working directory there", m.Dir)
		}
		if err != nil {
			return fmt.Errorf("unmount %s: %w", m.Dir, err)
		}
		return nil
	}
	fusermount, err := exec.LookPath("fusermount3")
	if err != nil {
		fusermount = "/bin/fusermount3" // PATH is often unset under mount(8).
	}
	if out, err := exec.Command(fusermount, fusermountFlags, m.Dir).CombinedOutput(); err != nil {
		return fmt.Errorf("unmount %s: %w: %s", m.Dir, err, strings.TrimSpace(string(out)))
	}
	return nil
}
