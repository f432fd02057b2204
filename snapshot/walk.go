package snapshot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"path"
	"strings"
)

const (
	// maxDepth bounds recursion through an image's directories. No path within
	// PATH_MAX is deeper.
	maxDepth = 2048
	// Directories may share one stored listing, so a small image can hold any number of names.
	maxEntries = 1 << 24
	maxDirPath = 64 << 10
)

// Walk calls visit for start and everything below it, parents first and names in
// order. Paths are relative to start, which is ".". Returning fs.SkipDir for a
// directory skips its content. A directory that is reached twice is an error.
func Walk(s Snapshot, start Node, visit func(path string, node Node, attr Attr) error) error {
	var guard treeGuard
	var walk func(name string, node Node, depth int) error
	walk = func(name string, node Node, depth int) error {
		attr, err := s.Stat(node)
		if err != nil {
			return fmt.Errorf("%q: %w", name, err)
		}
		err = visit(name, node, attr)
		if errors.Is(err, fs.SkipDir) {
			return nil
		}
		if err != nil || attr.Mode.Type() != TypeDir {
			return err
		}
		entries, err := guard.readDir(s, name, node, depth)
		if err != nil {
			return err
		}
		prefix := name + "/"
		if depth == 0 {
			prefix = ""
		}
		for _, entry := range entries {
			if err := walk(prefix+entry.Name, entry.Node, depth+1); err != nil {
				return err
			}
		}
		return nil
	}
	return walk(".", start, 0)
}

// treeGuard refuses images that are no tree, or too large a one. The zero value is ready.
type treeGuard struct {
	seen    map[Node]struct{}
	entries int
}

func (g *treeGuard) readDir(s Snapshot, name string, dir Node, depth int) ([]Entry, error) {
	switch _, seen := g.seen[dir]; {
	case depth > maxDepth:
		return nil, fmt.Errorf("directories are nested more than %d deep", maxDepth)
	case len(name) > maxDirPath:
		return nil, fmt.Errorf("%.100q: a path is longer than the limit of %d bytes", name, maxDirPath)
	case seen:
		return nil, fmt.Errorf("%q: directory cycle: it is listed in two places", name)
	case g.seen == nil:
		g.seen = map[Node]struct{}{}
	}
	g.seen[dir] = struct{}{}
	entries, err := s.ReadDir(dir)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", name, err)
	}
	if g.entries += len(entries); g.entries > maxEntries {
		return nil, fmt.Errorf("the tree has more than the limit of %d entries", maxEntries)
	}
	return entries, nil
}

// Resolve finds the node at a slash-separated path below the root. It follows no
// symbolic links.
func Resolve(s Snapshot, name string) (Node, error) {
	node := s.Root()
	for part := range strings.SplitSeq(path.Clean("/"+name), "/") {
		if part == "" {
			continue
		}
		attr, err := s.Stat(node)
		if err == nil && attr.Mode.Type() != TypeDir {
			err = fs.ErrNotExist
		}
		if err == nil {
			node, err = s.Lookup(node, part)
		}
		if err != nil {
			return 0, fmt.Errorf("%q: %w", name, err)
		}
	}
	return node, nil
}

// Open returns a reader over a regular file's content.
func Open(s Snapshot, file Node) (*io.SectionReader, error) {
	attr, err := s.Stat(file)
	if err != nil {
		return nil, err
	}
	if attr.Mode.Type() != TypeRegular {
		return nil, errors.New("not a regular file")
	}
	return io.NewSectionReader(fileReader{s, file}, 0, attr.Size), nil
}

// ReadFull fills p from a regular file, which must not end before that.
func ReadFull(s Snapshot, file Node, p []byte, off int64) error {
	switch n, err := s.ReadAt(file, p, off); {
	case err != nil && !errors.Is(err, io.EOF):
		return err
	case n < len(p):
		return io.ErrUnexpectedEOF
	}
	return nil
}

// HolesOf returns s as a [HoleFinder]. If it is none, each file is data with no known end.
func HolesOf(s Snapshot) HoleFinder {
	if finder, ok := s.(HoleFinder); ok {
		return finder
	}
	return noHoles{}
}

type noHoles struct{}

func (noHoles) NextData(_ Node, off int64) (int64, int64, error) { return off, math.MaxInt64, nil }

// NextData is [HoleFinder.NextData] for any snapshot, with size as the start when no data is left.
func NextData(s Snapshot, file Node, off, size int64) (start, end int64, err error) {
	if start, end, err = HolesOf(s).NextData(file, off); err == io.EOF { //nolint:errorlint // A wrapped EOF is a cut image.
		return size, size, nil
	}
	return min(start, size), min(end, size), err
}

type fileReader struct {
	snapshot Snapshot
	file     Node
}

func (r fileReader) ReadAt(p []byte, off int64) (int, error) {
	return r.snapshot.ReadAt(r.file, p, off)
}
