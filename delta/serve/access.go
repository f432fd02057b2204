package serve

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/deltafs/deltafs/internal/base/durable"
)

// The permissions of the group and of others, which together are everybody's.
const readable, searchable = 0o044, 0o011

// Check says why nothing in dir could be served, if that is so.
func Check(dir string) error {
	switch access, err := durable.AccessOf(dir); {
	case err != nil:
		return err
	case !access.IsDir():
		return fmt.Errorf("%s is not a directory", dir)
	case access.Plain()&searchable != searchable:
		return fmt.Errorf("not everybody may enter %s, and serve asks for no password: open it with chmod -R a+rX, or use a web server that asks for one", dir)
	}
	return nil
}

// open returns what name leads to, if everybody may have it. The mirror is looked up for
// each request, so that it can be replaced while served.
func (x *indexes) open(name string) (*os.File, fs.FileInfo, error) {
	if x.hides(name) {
		return nil, nil, fs.ErrNotExist
	}
	root, err := os.OpenRoot(x.dir)
	if err != nil {
		return nil, nil, err
	}
	defer root.Close()
	// Without O_NONBLOCK a named pipe would hold the request for ever.
	file, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := file.Stat()
	if err = cmp.Or(err, x.checkAccess(root, file, name)); err != nil {
		_ = file.Close()
		return nil, nil, err
	}
	return file, info, nil
}

// checkAccess judges the open file by where it really lies, whatever links led there.
func (x *indexes) checkAccess(root *os.Root, file *os.File, name string) error {
	dir, err := root.Open(".")
	if err != nil {
		return err
	}
	defer dir.Close()
	top, topErr := os.Readlink(procPath(dir))
	resolved, err := os.Readlink(procPath(file))
	if err = cmp.Or(topErr, err); err != nil {
		return err
	}
	// The kernel marks a file that a publisher has replaced since it was opened.
	below, inside := strings.CutPrefix(strings.TrimSuffix(resolved, " (deleted)"), strings.TrimSuffix(top, "/")+"/")
	if !inside || below != name && x.hides(below) {
		return fs.ErrNotExist
	}
	for parent := range ancestors(below) {
		if need(filepath.Join(top, parent), searchable) != nil {
			return fs.ErrNotExist // The names in such a directory are private too.
		}
	}
	if parent, dump := path.Split(below); path.Base(parent) == dumpDir {
		// A dump has the hashes of its file, from which a short secret can be guessed.
		if err := need(filepath.Join(top, parent, "..", strings.TrimSuffix(dump, path.Ext(dump))), readable); errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	return need(procPath(file), readable)
}

func procPath(file *os.File) string { return fmt.Sprint("/proc/self/fd/", file.Fd()) }

// need fails unless the mode and the ACL of path give those permissions.
func need(path string, permissions uint32) error {
	access, err := durable.AccessOf(path)
	if err == nil && access.Plain()&permissions != permissions {
		return fs.ErrPermission
	}
	return err
}
