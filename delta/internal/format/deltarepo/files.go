package deltarepo

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// copyChecked durably copies a file that must have a checksum, with its mtime.
func copyChecked(from, to string, sum repodata.Checksum, access durable.Access) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return err
	}
	if err := access.MkdirAll(filepath.Dir(to)); err != nil {
		return err
	}
	target, err := access.Create(to)
	if err != nil {
		return err
	}
	defer target.Discard()
	_, err = sum.Verify(io.TeeReader(source, target))
	if errors.Is(err, format.ErrMismatch) {
		return fmt.Errorf("%s: %w; run createrepo_c again", from, err)
	}
	if err != nil {
		return fmt.Errorf("copying %s: %w", from, err)
	}
	if err := os.Chtimes(target.Name(), time.Time{}, info.ModTime()); err != nil {
		return err
	}
	return target.Commit()
}

// linkAll gives the wanted entries of one directory a name in another, unless that
// name is taken. It copies what cannot have a hard link.
func linkAll(from, to string, wanted func(name string) bool) error {
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !wanted(entry.Name()) {
			continue
		}
		source, target := filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())
		if err := os.Link(source, target); err == nil || errors.Is(err, fs.ErrExist) {
			continue
		}
		if err := copyEntry(source, target); err != nil {
			return err
		}
	}
	return nil
}

func anyName(string) bool { return true }

// copyEntry durably copies a file or a symbolic link, or makes a directory with the same entries.
func copyEntry(source, target string) error {
	info, err := os.Lstat(source)
	if err != nil {
		return err
	}
	access, _ := durable.AccessOf(source) // Only a link can fail, and it needs none.
	switch info.Mode().Type() {
	case 0:
		data, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		return access.WriteFile(target, data)
	case fs.ModeSymlink:
		text, err := os.Readlink(source)
		if err != nil {
			return err
		}
		return durable.Symlink(text, target)
	case fs.ModeDir:
		if err := os.Mkdir(target, 0o700); err != nil {
			return err
		}
		return cmp.Or(linkAll(source, target, anyName), access.ApplyTo(target), durable.Sync(target))
	}
	return fmt.Errorf("%s is a special file, which would be lost: move it away", source)
}
