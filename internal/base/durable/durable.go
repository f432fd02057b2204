// Package durable replaces files so that a kill or a power cut leaves either the
// old or the new one, whole.
package durable

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const tempPrefix = ".deltafs-tmp-"

// File is a file under a temporary name, waiting to replace another.
type File struct {
	*os.File
	target string
}

// Create starts the replacement of path. The caller must call Commit or Discard;
// Discard after Commit does nothing, so it can be deferred.
func Create(path string, perm fs.FileMode) (*File, error) {
	f, err := os.OpenFile(tempName(path), os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return nil, UnderFinalName(err, path)
	}
	file := &File{File: f, target: path}
	if err := f.Chmod(perm); err != nil {
		file.Discard()
		return nil, UnderFinalName(err, path)
	}
	return file, nil
}

// Commit closes the file and durably gives it its final name.
func (f *File) Commit() error {
	defer f.Discard()
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return UnderFinalName(err, f.target)
	}
	return Rename(f.Name(), f.target)
}

// Discard closes and removes the file, unless it is committed.
func (f *File) Discard() {
	_ = f.Close()
	_ = os.Remove(f.Name())
}

// WriteFile durably replaces path with data.
func WriteFile(path string, data []byte, perm fs.FileMode) error {
	f, err := Create(path, perm)
	if err != nil {
		return err
	}
	defer f.Discard()
	if _, err := f.Write(data); err != nil {
		return UnderFinalName(err, path)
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
	return Sync(filepath.Dir(to))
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

func tempName(path string) string {
	return filepath.Join(filepath.Dir(path), tempPrefix+rand.Text()[:12])
}

// UnderFinalName makes an error about a temporary file name path, which the user knows.
func UnderFinalName(err error, path string) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok && IsTemp(filepath.Base(failure.Path)) {
		return &fs.PathError{Op: failure.Op, Path: path, Err: failure.Err}
	}
	return err
}
