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
	total, differences := len(listed), 0
	report := func(letter rune, name string) {
		differences++
		fmt.Fprintf(out, "%c %s\n", letter, textfile.Printable(name))
	}
	unlisted := map[string]bool{} // Of a whole directory, only the top is reported.
	for _, it := range items[1:] {
		switch e, ok := listed[it.path]; {
		case unlisted[parentOf(it.path)]:
			unlisted[it.path] = true
		case !ok || e.Mode.Type() != it.Mode.Type():
			unlisted[it.path] = true
			report('D', it.path)
		case e.Target == it.target:
			delete(listed, it.path)
			if same, err := sameContent(ctx, tree, it, &e); err != nil {
				return err
			} else if !same {
				report('C', it.path)
			} else if !it.is(snapshot.TypeSymlink) {
				l.compareAttributes(it, &e, report)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(listed)) {
		report('N', name)
	}
	if differences > 0 {
		return fmt.Errorf("%s differs from the list in %d places", dir, differences)
	}
	_, err = fmt.Fprintf(out, "%s matches all %d entries\n", dir, total)
	return err
}

func (h *header) compareAttributes(it *item, e *treeimage.Entry, report func(letter rune, name string)) {
	if e.Mtime != it.Mtime {
		report('T', it.path)
	}
	kind := map[snapshot.Mode]tag{snapshot.TypeRegular: tagFile, snapshot.TypeDir: tagDirEntry}[e.Mode.Type()]
	if e.Mode != it.Mode && h.hasPerm(cmp.Or(kind, tagDevice)) {
		report('P', it.path)
	}
}

func sameContent(ctx context.Context, tree snapshot.Snapshot, it *item, e *treeimage.Entry) (bool, error) {
	switch {
	case e.Mode.Type() != snapshot.TypeRegular:
		return e.Rdev == it.Rdev, nil
	case e.Size != it.Size:
		return false, nil
	case e.Hash.Algorithm() == treeimage.MD5:
		err := it.hash(ctx, tree, 0)
		return bytes.Equal(it.md5[:], e.Hash.Sum()), err
	case e.Blocks == nil:
		return e.Mtime == it.Mtime, nil
	}
	if err := it.hash(ctx, tree, e.Blocks.BlockSize); err != nil {
		return false, err
	}
	// A short last block's weak checksum is arbitrary.
	last, want, got := len(e.Blocks.Sums)-rolling.SumSize, e.Blocks.Sums, it.blocks.Sums
	return bytes.Equal(got[:last], want[:last]) && bytes.Equal(got[last+4:], want[last+4:]), nil
}
