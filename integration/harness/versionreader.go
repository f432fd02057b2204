package harness

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"
)

func init() { Roles["version-reader"] = versionReader }

// versionReader takes the witness, the mount, its version, and files to map as libraries.
func versionReader(args []string) int {
	w, err := openWitness(args[0])
	if err == nil {
		version, _ := strconv.Atoi(args[2])
		err = readOneVersion(w, args[1], version, args[3:])
	}
	return ExitStatus(err)
}

// readOneVersion maps the libraries, and then checks the tree until told to stop, and once more.
func readOneVersion(w *Witness, dir string, version int, libraries []string) error {
	for _, name := range libraries {
		fd, err := syscall.Open(filepath.Join(dir, name), syscall.O_RDONLY, 0)
		if err == nil {
			_, err = syscall.Mmap(fd, 0, 1, syscall.PROT_READ, syscall.MAP_PRIVATE)
		}
		if err := errors.Join(err, syscall.Close(fd)); err != nil {
			return err
		}
	}
	fmt.Println("ready")
	for last := false; !last; time.Sleep(3 * time.Millisecond) {
		last = w.stop.Load()
		if err := checkVersion(dir, version, int(w.newest.Load())); err != nil {
			return err
		}
	}
	return nil
}

// checkVersion fails unless dir shows ChangingTree(version), and nothing of another.
func checkVersion(dir string, version, newest int) error {
	for name, observe := range map[string]Observation{
		"file": observeFile("version", 1), "deep file": observeFile("deep/er/version", 1), "big file": observeFile("big", bigRepeats),
		"link": observeFile("link", 1), "listing": observeListing, "type": observeShape, "mark": observeMark,
	} {
		if got, err := observe(dir, int64(version)); err != nil || got != int64(version) {
			return fmt.Errorf("the %s shows version %d to a reader of %d: %w", name, got, version, err)
		}
	}
	if target, err := os.Readlink(filepath.Join(dir, "link")); target != "target-"+Stamp(version) {
		return fmt.Errorf("the link leads a reader of %d to %q: %w", version, target, err)
	}
	for _, other := range []int{0, 1, 2, newest, newest + 1} { // These are the names that others ask for.
		for _, name := range []string{"marks/", "target-"} {
			if _, err := os.Lstat(filepath.Join(dir, name+Stamp(other))); other != version && !errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("%s%s is not missing for a reader of %d: %w", name, Stamp(other), version, err)
			}
		}
	}
	return nil
}

// StartVersionReader has command, which ends in a path of this test binary, check that the
// mount shows it one version for good. It maps the libraries first.
func (r *Readers) StartVersionReader(t *testing.T, m *Mount, version int, command []string, libraries ...string) {
	reader := Command(t, command[0], slices.Concat(command[1:], []string{r.path, m.Dir, strconv.Itoa(version)}, libraries)...)
	reader.Env = append(os.Environ(), RoleVariable+"=version-reader")
	r.start(t, reader)
}
