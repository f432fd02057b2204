package dsync

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

// Inspect implements [format.Inspector]. It takes a list, or a directory that has one.
func (f Format) Inspect(ctx context.Context, w io.Writer, name string) error {
	if info, err := os.Stat(name); err == nil && info.IsDir() {
		name = filepath.Join(name, listName)
	}
	r, err := openList(name)
	switch {
	case errors.Is(err, errNotAList) || errors.Is(err, os.ErrNotExist):
		return format.ErrAbsent
	case err != nil:
	case f.Against == "":
		err = dump(w, r)
	default:
		err = checkDirectory(ctx, w, r, filepath.Base(name), f.Against)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func openList(name string) (*reader, error) {
	list, err := bounded.ReadIf(name, maxListSize, func(head []byte) bool { return byteOrderOf(head) != nil }, errNotAList)
	if err != nil {
		return nil, err
	}
	return newReader(list)
}

// checker compares a directory with a list.
type checker struct {
	*lister
	tree        snapshot.Snapshot
	out         io.Writer
	differences int
}

// checkDirectory prints the differences with the letters of "dsync-flist verify",
// and changes nothing. Any difference is an error.
func checkDirectory(ctx context.Context, out io.Writer, r *reader, listFile, dir string) error {
	ignored := func(name string) bool { return reserved(name) || describesList(name, listFile) }
	listed := map[string]treeimage.Entry{}
	l, err := listEntries(r, func(e treeimage.Entry) error {
		if e.Path != "" && !ignored(e.Path) {
			listed[e.Path] = e
		}
		return nil
	})
	if err != nil {
		return err
	}
	tree, err := dirtree.OpenFiltered(dir, func(name string, kind snapshot.Mode) bool {
		if _, ok := listed[name]; ok {
			return true
		}
		untyped := l.untyped > 0 && (kind == snapshot.TypeBlock || kind == snapshot.TypeChar || kind == snapshot.TypeFIFO)
		return !ignored(name) && !untyped && l.rules.includes(name, kind == snapshot.TypeDir)
	})
	if err != nil {
		return err
	}
	items, err := scan(tree)
	if err != nil {
		return err
	}
	c := checker{lister: l, tree: tree, out: out}
	total := len(listed)
	if err := c.compareBelow(ctx, items[0], listed); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(listed)) {
		c.report('N', name)
	}
	if c.differences > 0 {
		return fmt.Errorf("%s differs from the list in %d places", dir, c.differences)
	}
	_, err = fmt.Fprintf(out, "%s matches all %d entries\n", dir, total)
	return err
}

func (c *checker) report(letter rune, name string) {
	c.differences++
	fmt.Fprintf(c.out, "%c %s\n", letter, textfile.Printable(name))
}

// compareBelow removes from listed what it finds.
func (c *checker) compareBelow(ctx context.Context, dir *item, listed map[string]treeimage.Entry) error {
	for _, it := range dir.children {
		e, ok := listed[it.path]
		if !ok || e.Mode.Type() != it.Mode.Type() {
			c.report('D', it.path)
			continue
		}
		if e.Target != it.target {
			continue
		}
		delete(listed, it.path)
		same, err := c.sameContent(ctx, it, &e)
		if err != nil {
			return err
		}
		switch {
		case !same:
			c.report('C', it.path)
		case e.Mode.Type() != snapshot.TypeSymlink:
			c.compareAttributes(it, &e)
		}
		if err := c.compareBelow(ctx, it, listed); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) compareAttributes(it *item, e *treeimage.Entry) {
	if e.Mtime != it.Mtime {
		c.report('T', it.path)
	}
	kind := map[snapshot.Mode]tag{snapshot.TypeRegular: tagFile, snapshot.TypeDir: tagDirEntry}[e.Mode.Type()]
	if e.Mode != it.Mode && c.hasPerm(cmp.Or(kind, tagDevice)) {
		c.report('P', it.path)
	}
}

func (c *checker) sameContent(ctx context.Context, it *item, e *treeimage.Entry) (bool, error) {
	switch {
	case e.Mode.Type() != snapshot.TypeRegular:
		return e.Rdev == it.Rdev, nil
	case e.Size != it.Size:
		return false, nil
	case e.Hash.Algorithm() == treeimage.MD5:
		err := it.hash(ctx, c.tree, 0)
		return bytes.Equal(it.md5[:], e.Hash.Sum()), err
	case e.Blocks == nil:
		return e.Mtime == it.Mtime, nil
	}
	if err := it.hash(ctx, c.tree, e.Blocks.BlockSize); err != nil {
		return false, err
	}
	// A short last block's weak checksum is arbitrary.
	last, want, got := len(e.Blocks.Sums)-rolling.SumSize, e.Blocks.Sums, it.blocks.Sums
	return bytes.Equal(got[:last], want[:last]) && bytes.Equal(got[last+4:], want[last+4:]), nil
}
