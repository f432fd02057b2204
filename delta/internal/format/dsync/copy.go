package dsync

import (
	"cmp"
	"context"
	"crypto/md5"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/base/pipeline"
	"github.com/deltafs/deltafs/snapshot"
)

// stageDir holds new files until all are written. Its name marks it as temporary.
const stageDir = ".deltafs-tmp-stage"

// eachFile visits the regular files among items in parallel, each with a number of its own.
func eachFile(ctx context.Context, items []*item, visit func(context.Context, int, *item) error) error {
	files := slices.DeleteFunc(slices.Clone(items), func(it *item) bool { return !it.is(snapshot.TypeRegular) })
	return pipeline.Each(ctx, runtime.GOMAXPROCS(0), files, visit)
}

// copier makes a mirror hold a tree's directories, files and symbolic links.
type copier struct {
	*publish.Job
	items []*item
	// previous has the paths of the mirror's list, as the ledger names them.
	previous map[string]bool

	mirror *os.Root
	access durable.Access
}

// findAbsent notes what the mirror lacks. It refuses to replace anything that is not the
// publisher's own, unless it is just what the tree has there.
func (c *copier) findAbsent(ctx context.Context) error {
	isOurs := func(name string) bool { return c.previous[name] || c.Owns(name) }
	for _, it := range c.items[1:] {
		name := filepath.Join(c.Directory(), it.path)
		info, err := os.Lstat(name)
		exists := err == nil && !it.absent
		it.absent = !exists || info.IsDir() != it.is(snapshot.TypeDir)
		// Below what is no directory in the mirror, such as a link, nothing counts as there.
		for _, child := range it.children {
			child.absent = it.absent
		}
		if !exists || info.IsDir() && it.is(snapshot.TypeDir) {
			continue
		}
		err = filepath.WalkDir(name, func(below string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || isOurs(it.path+below[len(name):]) {
				return err
			} else if below == name && (it.is(snapshot.TypeSymlink) || it.hash(ctx, c.Tree(), 0) == nil) && c.holds(it) {
				return nil
			}
			return fmt.Errorf("%s is in the way of %q, and no list of the mirror names it: move it away, or publish to another directory", below, it.path)
		})
		if err := cmp.Or(ctx.Err(), err); err != nil {
			return err
		}
	}
	return nil
}

// holds compares a link, or the content of a hashed file, so that a damaged or half-updated mirror is mended.
func (c *copier) holds(it *item) bool {
	name := filepath.Join(c.Directory(), it.path)
	if it.is(snapshot.TypeSymlink) {
		target, _ := os.Readlink(name)
		return target == it.target
	}
	if info, err := os.Lstat(name); err != nil || !info.Mode().IsRegular() || !it.is(snapshot.TypeRegular) || info.Size() != it.Size {
		return false
	}
	f, err := os.Open(name)
	if err != nil {
		return false
	}
	defer f.Close()
	digest := md5.New()
	_, err = io.Copy(io.Discard, io.TeeReader(f, digest))
	return err == nil && [md5.Size]byte(digest.Sum(nil)) == it.md5
}

// stageAll writes the files that the mirror lacks aside, so that a full disk or a
// changing tree leaves it as it was.
func (c *copier) stageAll(ctx context.Context) (err error) {
	if c.access, err = durable.AccessOf(c.Directory()); err != nil {
		return err
	}
	if c.mirror, err = os.OpenRoot(c.Directory()); err != nil {
		return err
	}
	c.Defer(func() {
		_ = c.mirror.RemoveAll(stageDir)
		_ = c.mirror.Close()
	})
	if err = cmp.Or(c.mirror.RemoveAll(stageDir), c.mirror.Mkdir(stageDir, 0o700)); err == nil {
		err = cmp.Or(eachFile(ctx, c.items, c.stage), c.sync())
	}
	if err != nil {
		return fmt.Errorf("copying to %s: %w", c.Directory(), err)
	}
	c.Drop(slices.Collect(maps.Keys(c.previous))...)
	for _, it := range c.items[1:] {
		if name := ledgerName(it.path, it.Mode); it.absent {
			c.Claim(name)
		} else {
			c.Need(name)
		}
	}
	return nil
}

// installAll puts the staged files in their places, durably.
func (c *copier) installAll() error {
	c.Defer(c.dateDirectories)
	for _, it := range c.items[1:] {
		if err := c.install(it); err != nil {
			return fmt.Errorf("copying to %s: %w", c.Directory(), err)
		}
	}
	return c.sync()
}

// sync makes all files of the mirror durable, for the price of one call.
func (c *copier) sync() error {
	dir, err := c.mirror.Open(".")
	if err != nil {
		return err
	}
	defer dir.Close()
	return os.NewSyscallError("syncfs", unix.Syncfs(int(dir.Fd())))
}

// accessFor returns the mirror's own access. A file stays executable for those who may read it.
func (c *copier) accessFor(it *item) durable.Access {
	if it.is(snapshot.TypeDir) {
		return c.access
	}
	access := c.access.ForFiles()
	access.Mode |= uint32(it.Mode) & (access.Mode >> 2) & 0o111
	return access
}

// setAccess gives an item's copy its access.
func (c *copier) setAccess(it *item) error {
	f, err := c.mirror.Open(it.path)
	if err != nil {
		return err
	}
	defer f.Close()
	return c.accessFor(it).Apply(f)
}

func (c *copier) stage(ctx context.Context, number int, it *item) error {
	if !it.absent && c.holds(it) {
		return nil
	}
	it.staged = fmt.Sprint(stageDir, "/", number)
	content, err := snapshot.Open(c.Tree(), it.node)
	if err != nil {
		return err
	}
	f, err := c.mirror.Create(it.staged)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := io.Copy(f, publish.Interruptible(ctx, content)); err != nil {
		return fmt.Errorf("%q: %w", it.path, err)
	}
	if err := c.accessFor(it).Apply(f); err != nil {
		return err
	}
	return f.Close()
}

// staysInside reports whether a link cannot lead a web server out of the mirror. A ".."
// after a name could, since that name may be a link too.
func staysInside(link, target string) bool {
	up, named := strings.Count(link, "/"), false
	for part := range strings.SplitSeq(target, "/") {
		if part != ".." {
			named = named || part != "." && part != ""
		} else if up--; named || up < 0 {
			return false
		}
	}
	return !path.IsAbs(target)
}

// install puts one item in its place. Devices, pipes and links that may lead outside are only listed.
func (c *copier) install(it *item) error {
	kind := it.Mode.Type()
	info, err := c.mirror.Lstat(it.path)
	exists := err == nil
	copiesLink := kind == snapshot.TypeSymlink && staysInside(it.path, it.target)
	if copiesLink && c.holds(it) {
		return nil
	}
	stays := exists && (info.IsDir() && kind == snapshot.TypeDir || !info.IsDir() && kind == snapshot.TypeRegular)
	if exists && !stays {
		if err := c.mirror.RemoveAll(it.path); err != nil {
			return err
		}
	}
	switch {
	case copiesLink:
		return c.mirror.Symlink(it.target, it.path)
	case kind == snapshot.TypeDir && !stays:
		return cmp.Or(c.mirror.Mkdir(it.path, 0o700), c.setAccess(it))
	case kind == snapshot.TypeDir && !c.access.SameMode(info):
		_ = c.setAccess(it) // It may be another publisher's.
	case it.staged != "":
		return cmp.Or(c.mirror.Chtimes(it.staged, time.Time{}, time.Unix(it.Mtime, 0)), c.mirror.Rename(it.staged, it.path))
	case kind == snapshot.TypeRegular && (info.ModTime().Unix() != it.Mtime || !c.accessFor(it).SameMode(info)):
		return cmp.Or(c.setAccess(it), c.mirror.Chtimes(it.path, time.Time{}, time.Unix(it.Mtime, 0)))
	}
	return nil
}

// dateDirectories comes last, since adding and removing names dates them anew.
func (c *copier) dateDirectories() {
	for _, it := range c.items[1:] {
		if it.is(snapshot.TypeDir) {
			_ = c.mirror.Chtimes(it.path, time.Time{}, time.Unix(it.Mtime, 0))
		}
	}
}
