// Package portage reads what Portage's configuration says about a repository:
// repos.conf for its location, address and keys, and make.conf for Gentoo's mirrors.
// It accepts the syntax that Portage does, and runs nothing.
package portage

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// Limits, far above real use.
const (
	maxFileSize  = 1 << 20
	maxValueSize = 64 << 10
	maxFiles     = 10_000
	// maxDepth bounds directories, sourced files and references. The last is Python's limit.
	maxDepth = 10
)

// System is a Portage installation.
type System struct {
	// Shipped is the directory of Portage's own defaults.
	Shipped string
	Getenv  func(name string) string
}

// Host returns this machine's installation, which need not exist.
func Host() System { return System{Shipped: "/usr/share/portage/config", Getenv: os.Getenv} }

// root returns a variable that names a root, with the final slash that Portage gives it.
func (s System) root(variable string) string {
	return strings.TrimSuffix(filepath.Clean(cmp.Or(s.Getenv(variable), "/")), "/") + "/"
}

func (s System) etc(name string) string {
	return filepath.Join(s.root("PORTAGE_CONFIGROOT"), "etc", name)
}

// ReposConf returns the path of the user's repos.conf.
func (s System) ReposConf() string { return s.etc("portage/repos.conf") }

// reader reads configuration files, up to a limit on their number.
type reader struct{ visited int }

var versionControlDirs = []string{"CVS", "RCS", "SCCS"}

// each passes parse the text of a file, or of the files below a directory in
// Portage's order. What does not exist is skipped.
func (r *reader) each(path string, depth int, parse func(path, text string) error) error {
	if r.visited++; r.visited > maxFiles || depth > maxDepth {
		return fmt.Errorf("%s: the configuration has over %d files, or is nested over %d deep", path, maxFiles, maxDepth)
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().IsRegular():
		text, err := readText(path)
		if err != nil {
			return err
		}
		return parse(path, text)
	case !info.IsDir() || slices.Contains(versionControlDirs, info.Name()):
		return nil
	}
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		if name := entry.Name(); err == nil && !strings.HasPrefix(name, ".") && !strings.HasSuffix(name, "~") {
			err = r.each(filepath.Join(path, name), depth+1, parse)
		}
	}
	return err
}

func readText(path string) (string, error) {
	data, err := bounded.ReadFile(path, maxFileSize)
	return string(textfile.Decode(data)), err
}

// position is a line of a file. Errors give it and not the line's text, which may
// hold a password.
type position struct {
	file string
	line int
}

func (p position) errorf(format string, args ...any) error {
	return fmt.Errorf("%s, line %d: %s", p.file, p.line, fmt.Sprintf(format, args...))
}
