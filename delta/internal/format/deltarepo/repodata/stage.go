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

// Stage is a directory that is to replace a repository's repodata in one step,
// so that repomd.xml never disagrees with its files or its signature.
type Stage struct {
	Dir    string
	target string
}

// NewStage creates an empty stage in root, and root too if need be.
func NewStage(root string) (*Stage, error) {
	if err := MakeDir(root); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(root, StagePattern)
	if err != nil {
		return nil, err
	}
	return &Stage{Dir: dir, target: filepath.Join(root, Dir)}, nil
}

// Discard removes the stage, or after Commit the directory that it replaced.
func (s *Stage) Discard() { _ = os.RemoveAll(s.Dir) }

// Commit durably puts the stage in place. Its files must be synced.
func (s *Stage) Commit() error {
	if err := errors.Join(os.Chmod(s.Dir, 0o755), durable.Sync(s.Dir)); err != nil {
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

// MakeDir durably creates a directory and its parents, for all to read whatever the umask.
func MakeDir(dir string) error {
	dir = filepath.Clean(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := MakeDir(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	return errors.Join(os.Chmod(dir, 0o755), durable.Sync(filepath.Dir(dir)))
}
