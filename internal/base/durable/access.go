package durable

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/acl"
)

// Access says who may use a file or a directory. That of a directory suits all that
// is made below it: whoever may enter the directory may read such a file.
type Access struct {
	// Mode has a type, and twelve bits of permission.
	Mode     uint32
	uid, gid uint32
	list     acl.List
}

// AccessOf returns the mode, the owner, the group and the access control list of path.
func AccessOf(path string) (Access, error) {
	a, err := readAccess(func(st *unix.Stat_t) error { return unix.Stat(path, st) },
		func(value []byte) (int, error) { return unix.Getxattr(path, acl.AccessName, value) })
	return a, pathError("stat", path, err)
}

func readAccess(stat func(*unix.Stat_t) error, getList func([]byte) (int, error)) (Access, error) {
	var st unix.Stat_t
	if err := stat(&st); err != nil {
		return Access{}, err
	}
	a := Access{Mode: st.Mode, uid: st.Uid, gid: st.Gid}
	size, err := getList(nil)
	if err != nil || size == 0 {
		return a, nil
	}
	value := make([]byte, size)
	if size, err = getList(value); err == nil {
		a.list, err = acl.Parse(value[:size])
	}
	return a, err
}

// IsDir reports whether this is a directory's access.
func (a Access) IsDir() bool { return a.Mode&unix.S_IFMT == unix.S_IFDIR }

// OwnedByUs returns the same access with this process's user as the owner.
func (a Access) OwnedByUs() Access {
	a.uid = uint32(os.Geteuid())
	return a
}

// ForFiles turns a directory's access into that of a file below it.
func (a Access) ForFiles() Access {
	if !a.IsDir() {
		return a
	}
	kept := uint32(0o666)
	if a.Mode&unix.S_ISVTX != 0 { // Those who may add files may not change them.
		kept = 0o644
	}
	a.Mode = unix.S_IFREG | (a.Mode|a.Mode&0o111<<2)&kept
	list := a.list
	for _, entry := range list {
		entry.Perm = (entry.Perm | entry.Perm&1<<2) &^ 1
		a.list = a.list.With(entry)
	}
	return a
}

// Plain returns a mode that needs no access control list, and gives nobody more than a does.
func (a Access) Plain() uint32 {
	if a.list == nil {
		return a.Mode
	}
	return acl.Narrow(a.Mode, a.list.Encode())
}

// SameMode reports whether a file has the mode already.
func (a Access) SameMode(info fs.FileInfo) bool { return info.Sys().(*syscall.Stat_t).Mode == a.Mode }

// Apply gives an open file or directory this access, and changes nothing that is right.
// Where this process may not give it to the owner or the group, an access control list
// names them. Where the filesystem has no such lists, the mode is narrowed.
func (a Access) Apply(f *os.File) error {
	fd := int(f.Fd())
	have, err := readAccess(func(st *unix.Stat_t) error { return unix.Fstat(fd, st) },
		func(value []byte) (int, error) { return unix.Fgetxattr(fd, acl.AccessName, value) })
	if err != nil {
		return pathError("stat", f.Name(), err)
	}
	if !have.IsDir() {
		a = a.ForFiles()
	}
	if have.gid != a.gid && unix.Fchown(fd, -1, int(a.gid)) != nil {
		a = a.withoutGroup()
	}
	if have.uid != a.uid && unix.Fchown(fd, int(a.uid), -1) != nil {
		a = a.withoutOwner()
	}
	switch want := a.encodedList(); {
	case bytes.Equal(want, have.encodedList()):
		if have.Mode == a.Mode {
			return nil
		}
	case want == nil: // A directory has handed one down.
		err = unix.Fremovexattr(fd, acl.AccessName)
	case unix.Fsetxattr(fd, acl.AccessName, want, 0) != nil:
		a.Mode = a.Plain()
	}
	return pathError("chmod", f.Name(), cmp.Or(err, unix.Fchmod(fd, a.Mode&0o7777)))
}

// encodedList returns the list as chmod would leave it, or nil.
func (a Access) encodedList() []byte {
	if a.list == nil {
		return nil
	}
	for _, entry := range acl.Of(a.Mode) {
		if entry.Tag != acl.OwningGroup {
			a.list = a.list.With(entry)
		}
	}
	return a.list.Encode()
}

// needsNames reports whether it matters to anybody but the owner who owns the file.
func (a Access) needsNames() bool { return a.list != nil || a.Mode>>3&0o7 != a.Mode&0o7 }

func (a Access) entries() acl.List {
	if a.list == nil {
		return acl.Of(a.Mode)
	}
	return a.list
}

func (a Access) withoutGroup() Access {
	if a.Mode &^= unix.S_ISGID; a.needsNames() {
		list := a.entries()
		a.list = list.With(acl.Entry{Tag: acl.Group, ID: a.gid, Perm: list.Rights(acl.OwningGroup)}).
			With(acl.Entry{Tag: acl.OwningGroup, Perm: uint16(a.Plain() & 0o7)})
	}
	return a
}

func (a Access) withoutOwner() Access {
	if a.Mode &^= unix.S_ISUID; a.needsNames() && a.Mode&0o004 == 0 {
		a.list = a.entries().With(acl.Entry{Tag: acl.User, ID: a.uid, Perm: uint16(a.Mode >> 6 & 0o7)})
	}
	return a
}

// ApplyTo is Apply for the file or directory at path, which must not be a symbolic link.
func (a Access) ApplyTo(path string) error {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	return a.Apply(f)
}

// Create starts a file with this access that is to take, or replace, the name path.
// Until its commit only this user can open it.
func (a Access) Create(path string) (*File, error) { return create(path, 0o600, &a) }

// WriteFile durably makes path a file with this access that holds data.
func (a Access) WriteFile(path string, data []byte) error {
	f, err := a.Create(path)
	if err != nil {
		return err
	}
	return f.commitWith(data)
}

// MkdirAll durably makes a directory and its missing parents, each with this access.
func (a Access) MkdirAll(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || dirOf(path) == path {
		return err
	}
	if err := a.MkdirAll(dirOf(path)); err != nil {
		return err
	}
	// A kill leaves no directory of that name with other access, only one that the next try takes up.
	temp := fmt.Sprintf("%s%s%.8x", dirOf(path), tempPrefix, sha256.Sum256([]byte(filepath.Base(path))))
	if err := os.Mkdir(temp, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return UnderFinalName(err, path)
	}
	defer os.Remove(temp)
	if err := a.ApplyTo(temp); err != nil {
		return UnderFinalName(err, path)
	}
	return Rename(temp, path)
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
