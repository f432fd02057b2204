package dsync

import (
	"cmp"
	"context"
	"crypto/md5"
	"fmt"
	"io"
	"os"
	"path"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot"
)

// stageDir holds new files until all are written. Its name marks it as temporary.
const stageDir = ".deltafs-tmp-stage"

// eachFile visits the regular files of a tree in parallel.
func eachFile(ctx context.Context, root *item, visit func(context.Context, *item) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	stopped := root.each(func(it *item) error {
		if it.Mode.Type() == snapshot.TypeRegular {
			group.Go(func() error { return visit(ctx, it) })
		}
		return ctx.Err()
	})
	if err := group.Wait(); err != nil {
		return err
	}
	return stopped
}

// copier makes a mirror hold a tree's directories, files and symbolic links.
type copier struct {
	tree   snapshot.Snapshot
	mirror *os.Root
	access durable.Access
	// absent has the items that the mirror lacks, or has as something else.
	absent map[string]bool

	mu     sync.Mutex
	staged map[*item]string
}

// stageTree writes the files that the mirror lacks aside, so that a full disk or a
// changing tree leaves it as it was. The caller installs each item, and closes.
func stageTree(ctx context.Context, tree snapshot.Snapshot, root *item, dir string) (*copier, error) {
	access, err := durable.AccessOf(dir)
	if err != nil {
		return nil, err
	}
	mirror, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	c := &copier{tree: tree, mirror: mirror, access: access, absent: map[string]bool{}, staged: map[*item]string{}}
	if err = cmp.Or(mirror.RemoveAll(stageDir), mirror.Mkdir(stageDir, 0o700)); err == nil {
		err = cmp.Or(c.stageAll(ctx, root), c.sync())
	}
	if err != nil {
		c.close()
		return nil, fmt.Errorf("copying to %s: %w", dir, err)
	}
	return c, nil
}

func (c *copier) close() {
	_ = c.mirror.RemoveAll(stageDir)
	_ = c.mirror.Close()
}

// installAll puts the staged files in their places, durably.
func (c *copier) installAll(root *item) error {
	if err := cmp.Or(root.each(c.install), c.sync()); err != nil {
		return fmt.Errorf("copying to %s: %w", c.mirror.Name(), err)
	}
	return nil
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
	if it.Mode.Type() == snapshot.TypeDir {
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

func (c *copier) stageAll(ctx context.Context, root *item) error {
	// Below what is no directory in the mirror, such as a link, nothing counts as there.
	absent := c.absent
	err := root.each(func(it *item) error {
		if it == root {
			return nil
		}
		info, err := c.mirror.Lstat(it.path)
		if err != nil || absent[path.Dir(it.path)] || info.IsDir() != (it.Mode.Type() == snapshot.TypeDir) {
			absent[it.path] = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	return eachFile(ctx, root, func(ctx context.Context, it *item) error {
		if !absent[it.path] && c.holds(it) {
			return nil
		}
		return c.stage(ctx, it)
	})
}

// holds compares content, so that a damaged or half-updated mirror is mended.
func (c *copier) holds(it *item) bool {
	if info, err := c.mirror.Lstat(it.path); err != nil || !info.Mode().IsRegular() || info.Size() != it.Size {
		return false
	}
	f, err := c.mirror.Open(it.path)
	if err != nil {
		return false
	}
	defer f.Close()
	digest := md5.New()
	_, err = io.Copy(io.Discard, io.TeeReader(f, digest))
	return err == nil && [md5.Size]byte(digest.Sum(nil)) == it.md5
}

func (c *copier) stage(ctx context.Context, it *item) error {
	c.mu.Lock()
	name := path.Join(stageDir, strconv.Itoa(len(c.staged)))
	c.staged[it] = name
	c.mu.Unlock()
	content, err := snapshot.Open(c.tree, it.node)
	if err != nil {
		return err
	}
	f, err := c.mirror.Create(name)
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
	if it.path == "" {
		return nil
	}
	kind := it.Mode.Type()
	info, err := c.mirror.Lstat(it.path)
	exists := err == nil
	copiesLink := kind == snapshot.TypeSymlink && staysInside(it.path, it.target)
	if exists && copiesLink {
		if target, _ := c.mirror.Readlink(it.path); target == it.target {
			return nil
		}
	}
	stays := exists && (info.IsDir() && kind == snapshot.TypeDir || !info.IsDir() && kind == snapshot.TypeRegular)
	if exists && !stays {
		if err := c.mirror.RemoveAll(it.path); err != nil {
			return err
		}
	}
	name, staged := c.staged[it]
	switch {
	case copiesLink:
		return c.mirror.Symlink(it.target, it.path)
	case kind == snapshot.TypeDir && !stays:
		return cmp.Or(c.mirror.Mkdir(it.path, 0o700), c.setAccess(it))
	case kind == snapshot.TypeDir && !c.access.SameMode(info):
		_ = c.setAccess(it) // It may be another publisher's.
	case staged:
		return cmp.Or(c.mirror.Chtimes(name, time.Time{}, time.Unix(it.Mtime, 0)), c.mirror.Rename(name, it.path))
	case kind == snapshot.TypeRegular && (info.ModTime().Unix() != it.Mtime || !c.accessFor(it).SameMode(info)):
		return cmp.Or(c.setAccess(it), c.mirror.Chtimes(it.path, time.Time{}, time.Unix(it.Mtime, 0)))
	}
	return nil
}

// dateDirectories comes last, since adding and removing names dates them anew.
func (c *copier) dateDirectories(root *item) {
	_ = root.each(func(it *item) error {
		if it != root && it.Mode.Type() == snapshot.TypeDir {
			_ = c.mirror.Chtimes(it.path, time.Time{}, time.Unix(it.Mtime, 0))
		}
		return nil
	})
}
