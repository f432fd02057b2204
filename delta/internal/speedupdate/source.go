package speedupdate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/treeimage"
	"github.com/deltafs/deltafs/snapshot"
)

// clientState is the directory in which upstream's client keeps its own files.
const clientState = ".update"

// source is the tree to publish.
type source struct {
	snap snapshot.Snapshot
	// entries are in the order of a walk, without the root.
	entries []sourceEntry
}

type sourceEntry struct {
	file
	isDir bool
	node  snapshot.Node
}

// scanSource lists and hashes a tree.
func scanSource(ctx context.Context, snap snapshot.Snapshot) (*source, error) {
	s := &source{snap: snap}
	err := snapshot.Walk(snap, snap.Root(), func(path string, node snapshot.Node, attr snapshot.Attr) error {
		if path == "." {
			return nil
		}
		if err := checkPublishable(path, attr.Mode.Type()); err != nil {
			return fmt.Errorf("%q %w", path, err)
		}
		f := file{path: path, content: content{size: attr.Size}, exe: attr.Mode&0o111 != 0}
		s.entries = append(s.entries, sourceEntry{f, attr.Mode.Type() == snapshot.TypeDir, node})
		return cmp.Or(treeimage.CheckPath(path), ctx.Err())
	})
	if err != nil {
		return nil, err
	}
	return s, s.hashFiles(ctx)
}

func checkPublishable(path string, kind snapshot.Mode) error {
	switch {
	case kind != snapshot.TypeRegular && kind != snapshot.TypeDir:
		return errors.New("is a link or a special file, and speedupdate has only files and directories; use another --format")
	case !utf8.ValidString(path) || strings.Contains(path, `\`):
		return errors.New("has a backslash or is not UTF-8, so speedupdate cannot name it")
	case path == clientState:
		return errors.New("is where speedupdate clients keep their state; rename it")
	}
	return nil
}

func (s *source) hashFiles(ctx context.Context) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(workers())
	for i := 0; i < len(s.entries) && groupCtx.Err() == nil; i++ {
		if e := &s.entries[i]; !e.isDir {
			group.Go(func() error {
				sum := newMeter()
				_, err := io.Copy(sum, s.open(e))
				e.content = sum.content()
				return err
			})
		}
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

// open is limited to the file's size, which lets io.Copy use a buffer no larger.
func (s *source) open(e *sourceEntry) io.Reader {
	return io.LimitReader(io.NewSectionReader(nodeReader{s.snap, e.node}, 0, e.size), e.size)
}

type nodeReader struct {
	snap snapshot.Snapshot
	node snapshot.Node
}

func (r nodeReader) ReadAt(p []byte, offset int64) (int, error) {
	return r.snap.ReadAt(r.node, p, offset)
}
