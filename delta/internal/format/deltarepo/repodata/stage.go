package repodata

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/durable"
)

// StagePattern matches the names of unfinished repodata directories.
const StagePattern = ".deltafs-repodata-*"

// Output is a repository whose repodata directory is to be written.
type Output struct {
	Root string
	// Access is for that directory and its files, and for Root if that is new.
	Access durable.Access
	// Keep, if not nil, adds to the new directory what is to stay of the old.
	Keep func(stage string) error
}

// Stage is a directory that is to replace a repository's repodata in one step,
// so that repomd.xml never disagrees with its files or its signature.
type Stage struct {
	Output
	Dir    string
	target string
}

// NewStage creates an empty stage in the output's root, and that too if need be.
func NewStage(out Output) (*Stage, error) {
	if err := out.Access.MkdirAll(out.Root); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(out.Root, StagePattern)
	if err != nil {
		return nil, err
	}
	return &Stage{Output: out, Dir: dir, target: filepath.Join(out.Root, Dir)}, nil
}

// WriteFile adds the file that has the given path in a repository.
func (s *Stage) WriteFile(href string, data []byte) error {
	return s.Access.WriteFile(filepath.Join(s.Dir, filepath.Base(href)), data)
}

// Discard removes the stage, or after Commit the directory that it replaced.
func (s *Stage) Discard() { _ = os.RemoveAll(s.Dir) }

// Commit durably puts the stage in place. Its files must be synced.
func (s *Stage) Commit() error {
	if s.Keep != nil {
		if err := s.Keep(s.Dir); err != nil {
			return err
		}
	}
	if err := errors.Join(s.Access.ApplyTo(s.Dir), durable.Sync(s.Dir)); err != nil {
		return err
	}
	if _, err := os.Lstat(s.target); errors.Is(err, fs.ErrNotExist) {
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
