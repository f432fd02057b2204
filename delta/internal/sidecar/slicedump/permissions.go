package slicedump

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// followPermissions lets the group and others read target if they can read name below
// base. A dump tells much of its file, and a directory of dumps tells the files' names.
// A target that is missing, or of another type, is left alone.
func followPermissions(base, name, target string) error {
	have, err := os.Lstat(target)
	if err != nil {
		return nil
	}
	path := filepath.Join(base, name)
	source, err := os.Stat(path)
	if err != nil || source.Mode().Type() != have.Mode().Type() {
		return err
	}
	mask := fs.FileMode(0o055)
	if !source.IsDir() {
		mask = 0o044
	}
	allowed := source.Mode() & mask &^ hiddenBehindLink(base, path)
	group, others := allowed>>3, allowed&0o007
	if group != others && groupOf(have) != groupOf(source) && os.Lchown(target, -1, groupOf(source)) != nil {
		allowed = (group & others) * 0o011 // The group's bits would be for other people.
	}
	if have.Mode()&mask == allowed {
		return nil
	}
	return os.Chmod(target, have.Mode()&^mask|allowed)
}

func groupOf(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Gid) }

// hiddenBehindLink returns the read bits of those who cannot enter the directories
// below base that a symbolic link leads into.
func hiddenBehindLink(base, path string) (hidden fs.FileMode) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSymlink {
		return 0
	}
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return 0o044
	}
	top, _ := os.Stat(base)
	for dir := filepath.Dir(path); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		info, err := os.Stat(dir)
		if err != nil || os.SameFile(info, top) {
			break
		}
		hidden |= (0o011 &^ info.Mode()) << 2
	}
	return hidden
}
