// Package abspath makes paths absolute as the kernel reads them.
package abspath

import (
	"os"
	"path/filepath"
	"strings"
)

// Of is [filepath.Abs], except that ".." leads where the kernel takes it: after a symbolic
// link, in path or in $PWD, to the parent of the link's target. Other links are kept.
func Of(path string) (abs string, err error) {
	if abs = "/"; !filepath.IsAbs(path) {
		if abs, err = filepath.Abs("."); err != nil {
			return "", err
		}
	}
	for name := range strings.SplitSeq(path, "/") {
		if name == ".." {
			if _, err := os.Readlink(abs); err == nil {
				abs = Canonical(abs)
			}
		}
		abs = filepath.Join(abs, name)
	}
	return abs, nil
}

// WithoutDetours returns a path to the same file that is safe to clean and to join: path
// itself, unless a ".." in it follows a symbolic link.
func WithoutDetours(path string) string {
	lexical, _ := filepath.Abs(path)
	if abs, err := Of(path); err == nil && abs != lexical {
		return abs
	}
	return path
}

// Canonical returns dir as the mount table would spell it. It stays relative only if
// the working directory has been removed.
func Canonical(dir string) string {
	const maxLinks = 40
	for range maxLinks {
		abs, err := Of(dir)
		if err != nil {
			break
		}
		dir = abs
		if parent, err := filepath.EvalSymlinks(filepath.Dir(dir)); err == nil {
			dir = filepath.Join(parent, filepath.Base(dir))
		}
		// Unlike stat, readlink asks nothing of a filesystem that is mounted on dir.
		target, err := os.Readlink(dir)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Dir(dir) + "/" + target
		}
		// Of would come back to a link that leads through itself, for ever.
		parent, name := filepath.Split(strings.TrimRight(target, "/"))
		if resolved, err := filepath.EvalSymlinks(parent); err == nil && parent != "" {
			target = resolved + "/" + name
		}
		dir = filepath.Clean(target)
	}
	return dir
}
