package slicedump

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/internal/base/durable"
)

// makeDumpDir gives the served tree its directory of dumps, with the tree's own access.
func makeDumpDir(base string) error {
	access, err := durable.AccessOf(base)
	if err != nil {
		return err
	}
	return access.MkdirAll(filepath.Join(base, dumpDir))
}

// accessForDump lets those read a dump who can read its file, and those list a directory
// of dumps who can list the files. A dump tells much of its file.
func accessForDump(base, name string) (durable.Access, error) {
	path := filepath.Join(base, name)
	access, err := durable.AccessOf(path)
	if err != nil {
		return access, err
	}
	if access.IsDir() {
		// The directory's owner could plant links for a dump to be written through.
		access = access.OwnedByUs()
		access.Mode = access.Mode&^0o1022 | 0o700
		return access, nil
	}
	access.Mode = access.Mode&^(0o7111|hiddenBehindLink(base, path)) | 0o600
	return access, nil
}

// followPermissions brings the access of target, the dump of name below base or a directory
// of dumps, up to date. A target that is missing, or of another type, is left alone.
func followPermissions(base, name, target string) error {
	have, err := os.Lstat(target)
	if err != nil {
		return nil
	}
	want, err := accessForDump(base, name)
	if err != nil || have.Mode().Type() == fs.ModeSymlink || have.IsDir() != want.IsDir() {
		return err
	}
	return want.ApplyTo(target)
}

// hiddenBehindLink returns the rights of those who cannot enter the directories below
// base that a symbolic link leads into.
func hiddenBehindLink(base, path string) (hidden uint32) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSymlink {
		return 0
	}
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return 0o077
	}
	for dir := filepath.Dir(path); dir != filepath.Dir(dir) && !durable.SameFile(dir, base); dir = filepath.Dir(dir) {
		access, _ := durable.AccessOf(dir)
		hidden |= (0o011 &^ access.Plain()) * 0o7
	}
	return hidden
}
