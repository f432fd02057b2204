// Package durable creates and replaces files so that a kill or a power cut leaves either
// the old or the new one, whole. It also decides who may use them:
//
//   - A file that a user names is an [Output], and so is one of a cache. If it replaces
//     another it keeps that one's mode and owner, and otherwise it follows the umask.
//   - All that is written to a mirror gets the [Access] of the mirror's own directory.
package durable

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const tempPrefix = ".deltafs-tmp-"

// File is a file under a temporary name, waiting to replace another. The caller must
// call Commit or Discard; Discard after Commit does nothing, so it can be deferred.
type File struct {
	*os.File
	target string
	// access is nil if the file was made with the right one.
	access *Access
}

// Create starts the file at path, as an [Output]: one that is replaced keeps its mode,
// owner and access control list, and a new one gets what the umask leaves of perm.
func Create(path string, perm fs.FileMode) (*File, error) {
	out, err := existingOutput(path, perm)
	if err != nil {
		return nil, err
	} else if out.Exists {
		return out.Create()
	}
	return create(path, perm, nil)
}

func create(path string, perm fs.FileMode, access *Access) (*File, error) {
	f, err := os.OpenFile(tempName(path), os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return nil, UnderFinalName(err, path)
	}
	return &File{File: f, target: path, access: access}, nil
}

// Commit closes the file and durably gives it its final name.
func (f *File) Commit() error { return f.CommitAs(f.target) }

// CommitAs is Commit for a name that depends on the content.
func (f *File) CommitAs(path string) (err error) {
	defer f.Discard()
	if f.access != nil {
		err = f.access.Apply(f.File)
	}
	if err := cmp.Or(err, f.Sync(), f.Close()); err != nil {
		return UnderFinalName(err, path)
	}
	return Rename(f.Name(), path)
}

// Discard closes and removes the file, unless it is committed.
func (f *File) Discard() {
	_ = f.Close()
	_ = os.Remove(f.Name())
}

// WriteFile durably replaces path with data, by the rules of [Create].
func WriteFile(path string, data []byte, perm fs.FileMode) error {
	f, err := Create(path, perm)
	if err != nil {
		return err
	}
	return f.commitWith(data)
}

func (f *File) commitWith(data []byte) error {
	defer f.Discard()
	if _, err := f.Write(data); err != nil {
		return UnderFinalName(err, f.target)
	}
	return f.Commit()
}

// Symlink durably makes path a link to target.
func Symlink(target, path string) error {
	temp := tempName(path)
	if err := os.Symlink(target, temp); err != nil {
		return err
	}
	defer os.Remove(temp)
	return Rename(temp, path)
}

// Rename durably moves a file whose content is already synced.
func Rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return Sync(dirOf(to))
}

// Sync flushes a file's content, or a directory's names, to the disk.
func Sync(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

// SameFile reports whether two paths exist and lead to one file, so that replacing
// either may replace the other.
func SameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// IsTemp reports whether name is the temporary name of an unfinished replacement.
func IsTemp(name string) bool { return strings.HasPrefix(name, tempPrefix) }

// RemoveLeftovers removes what killed replacements left in dir. The caller must
// hold whatever lock keeps other writers out.
func RemoveLeftovers(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if IsTemp(entry.Name()) {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
}

func tempName(path string) string { return dirOf(path) + tempPrefix + rand.Text()[:12] }

// dirOf returns the directory that holds path, with a last slash. Unlike filepath.Dir, it
// leaves ".." for the kernel to resolve.
func dirOf(path string) string {
	dir, _ := filepath.Split(cmp.Or(strings.TrimRight(path, "/"), path))
	return cmp.Or(dir, "./")
}

// UnderFinalName makes an error about a temporary file name path, which the user knows.
func UnderFinalName(err error, path string) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok && IsTemp(filepath.Base(failure.Path)) {
		return &fs.PathError{Op: failure.Op, Path: path, Err: failure.Err}
	}
	return err
}
