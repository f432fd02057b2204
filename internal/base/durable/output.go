package durable

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Output is the place of a file or directory that is about to be written.
type Output struct {
	// Path does not end in a symbolic link.
	Path string
	// Access is that of what is there, or else what the umask leaves of the mode asked for.
	Access Access
	Exists bool
}

// OutputAt looks at path, where a regular file or, if mode says so, a directory is to be.
// It follows symbolic links, and refuses what is of another type.
func OutputAt(path string, mode fs.FileMode) (Output, error) {
	out, err := existingOutput(path, mode)
	if err != nil || out.Exists {
		return out, err
	}
	// Only the kernel knows what the umask, a default ACL and a setgid directory come to.
	probe := tempName(path)
	if mode.IsDir() {
		err = os.Mkdir(probe, mode.Perm())
	} else {
		err = os.WriteFile(probe, nil, mode.Perm())
	}
	if err == nil {
		out.Access, err = AccessOf(probe)
		err = cmp.Or(err, os.Remove(probe))
	}
	return out, UnderFinalName(err, path)
}

func existingOutput(path string, mode fs.FileMode) (out Output, err error) {
	out.Path = path
	named, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return out, nil
	} else if err != nil {
		return out, err
	}
	// Unlike EvalSymlinks, stat obeys the kernel's rules for links in shared directories.
	info, err := os.Stat(path)
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return out, err
	case mode.IsDir() && (err != nil || !info.IsDir()):
		return out, fmt.Errorf("%s is not a directory, so it is not replaced", path)
	case !mode.IsDir() && (err != nil || !info.Mode().IsRegular()):
		return out, fmt.Errorf("%s is not a regular file, so it is not replaced", path)
	case named.Mode().Type() == fs.ModeSymlink:
		if out.Path, err = filepath.EvalSymlinks(path); err != nil {
			return out, err
		}
	}
	if out.Access, err = AccessOf(out.Path); err == nil && isPlanted(out) {
		err = fmt.Errorf("%s belongs to another user and lies in a shared directory, so it is not replaced", path)
	}
	out.Exists = true
	return out, err
}

// isPlanted reports whether anybody could have put the file there, to become the owner
// of what replaces it. The kernel's protected_regular has the same rule.
func isPlanted(out Output) bool {
	const shared = unix.S_ISVTX | 0o002
	var dir unix.Stat_t
	return int(out.Access.uid) != os.Geteuid() && unix.Stat(dirOf(out.Path), &dir) == nil && dir.Mode&shared == shared && dir.Uid != out.Access.uid
}

// Create starts the output's file.
func (o Output) Create() (*File, error) { return o.Access.Create(o.Path) }

// Take durably makes a finished file or directory of the same filesystem the output.
func (o Output) Take(finished string) error {
	if o.Access.IsDir() {
		_ = os.Chmod(finished, 0o700) // It may be closed to its own owner.
	}
	f, err := os.OpenFile(finished, os.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	movable := o.Access
	if movable.IsDir() {
		movable.Mode |= 0o200 // Moving it rewrites its "..".
	}
	if err := movable.Apply(f); err != nil {
		return err
	}
	// Unlike os.Rename, this replaces an empty directory.
	switch err := unix.Rename(finished, o.Path); {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%s is a mount point, which cannot be replaced in one step: name something below it", o.Path)
	case err != nil:
		return pathError("rename", o.Path, err)
	}
	return cmp.Or(o.Access.Apply(f), Sync(dirOf(o.Path)))
}
