package repodata

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/durable"
)

// stagePattern matches the names of unfinished repodata directories.
const stagePattern = ".deltafs-repodata-*"

// Output is a repository whose repodata directory is to be written.
type Output struct {
	Root string
	// Access is for that directory and its files, and for Root if that is new.
	Access durable.Access
	// Keep, if not nil, chooses the entries of the old directory that stay, unless the new
	// one has their names. The old signature never does.
	Keep func(href string) bool
}

// Stage is a directory that is to replace a repository's repodata in one step,
// so that repomd.xml never disagrees with its files or its signature.
type Stage struct {
	Output
	Dir    string
	target string
}

// NewStage creates an empty stage in the output's root, and that too if need be. It removes
// those that killed runs left, so the caller must keep other writers out.
func NewStage(out Output) (*Stage, error) {
	if err := out.Access.MkdirAll(out.Root); err != nil {
		return nil, err
	}
	leftovers, _ := fs.Glob(os.DirFS(out.Root), stagePattern)
	for _, name := range leftovers {
		_ = os.RemoveAll(filepath.Join(out.Root, name))
	}
	dir, err := os.MkdirTemp(out.Root, stagePattern)
	if err != nil {
		return nil, err
	}
	return &Stage{Output: out, Dir: dir, target: filepath.Join(out.Root, Dir)}, nil
}

// WriteFile adds the file that has the given path in a repository.
func (s *Stage) WriteFile(href string, data []byte) error {
	return s.Access.WriteFile(filepath.Join(s.Dir, filepath.Base(href)), data)
}

// Link adds the files of another repository's repodata directory.
func (s *Stage) Link(root string) error { return linkAll(filepath.Join(root, Dir), s.Dir, anyName) }

// Discard removes the stage, or after Commit the directory that it replaced.
func (s *Stage) Discard() { _ = os.RemoveAll(s.Dir) }

// Commit durably puts the stage in place. Its files must be synced.
func (s *Stage) Commit() error {
	_, err := os.Lstat(s.target)
	isNew := errors.Is(err, fs.ErrNotExist)
	if s.Keep != nil && !isNew {
		stays := func(name string) bool { return Dir+"/"+name != SignaturePath && s.Keep(Dir+"/"+name) }
		if err := linkAll(s.target, s.Dir, stays); err != nil {
			return err
		}
	}
	if err := errors.Join(s.Access.ApplyTo(s.Dir), durable.Sync(s.Dir)); err != nil {
		return err
	}
	if isNew {
		return durable.Rename(s.Dir, s.target)
	}
	if unix.Renameat2(unix.AT_FDCWD, s.Dir, unix.AT_FDCWD, s.target, unix.RENAME_EXCHANGE) == nil {
		return durable.Sync(filepath.Dir(s.target))
	}
	// Network filesystems cannot exchange names, so repodata is briefly absent.
	old := s.Dir + "-old"
	if err := os.Rename(s.target, old); err != nil {
		return err
	}
	if err := os.Rename(s.Dir, s.target); err != nil {
		return errors.Join(err, os.Rename(old, s.target))
	}
	s.Dir = old
	return durable.Sync(filepath.Dir(s.target))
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
