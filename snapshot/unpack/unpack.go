// Package unpack writes a snapshot as a directory or as a tar archive. Where the output
// cannot hold an owner or an access control list, it narrows the mode, so that nobody can
// read what the tree denies them.
package unpack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/deltafs/deltafs/snapshot"
)

const bufferSize = 256 << 10

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// source is a tree that is being written out.
type source struct {
	snapshot.Snapshot
	lost losses
}

// walk visits the tree, and refuses a name that is not a plain one.
func (s *source) walk(ctx context.Context, visit func(*entry) error) error {
	return snapshot.Walk(plainNames{s.Snapshot}, s.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) (err error) {
		e := &entry{path: name, node: node, Attr: attr}
		if e.xattrs, err = s.Xattrs(node); err != nil {
			return e.failure(err)
		}
		return cmp.Or(visit(e), ctx.Err())
	})
}

type plainNames struct{ snapshot.Snapshot }

func (p plainNames) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	entries, err := p.Snapshot.ReadDir(dir)
	for i, e := range entries {
		if e.Name == "." || e.Name == ".." || e.Name == "" || strings.ContainsAny(e.Name, "/\x00") || i > 0 && e.Name <= entries[i-1].Name {
			return nil, (&entry{path: e.Name}).failure(errors.New("the name is invalid or repeated"))
		}
	}
	return entries, err
}

// entry is one name in the tree.
type entry struct {
	path string
	node snapshot.Node
	snapshot.Attr
	xattrs []snapshot.Xattr
	// makeParent makes the directory above, once. HasMode is set if the entry was made with its mode.
	makeParent func() error
	hasMode    bool
}

// failure names the path as the tree has it.
func (e *entry) failure(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%q: %w", e.path, err)
}

// hardLinks has the first name of each node that has several.
type hardLinks map[snapshot.Node]string

// earlier returns another name that e has had, or "".
func (h hardLinks) earlier(e *entry) string {
	first := h[e.node]
	if first == "" && e.Nlink > 1 && e.Mode.Type() != snapshot.TypeDir {
		h[e.node] = e.path
	}
	return first
}

// readData passes on the parts of a regular file that lie in no hole.
func (s *source) readData(ctx context.Context, e *entry, use func(off int64, data []byte) error) (err error) {
	if e.Sparse == 0 {
		return s.read(ctx, e, 0, e.Size, use)
	}
	for start, end := int64(0), int64(0); err == nil && end < e.Size; {
		if start, end, err = snapshot.NextData(s.Snapshot, e.node, end, e.Size); err == nil {
			err = s.read(ctx, e, start, end, use)
		}
	}
	return err
}

// read passes on the bytes of a regular file from start to end.
func (s *source) read(ctx context.Context, e *entry, start, end int64, use func(off int64, data []byte) error) error {
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	for ; start < end && ctx.Err() == nil; start += bufferSize {
		part := buffer[:min(bufferSize, end-start)]
		if err := snapshot.ReadFull(s.Snapshot, e.node, part, start); err != nil {
			return err
		}
		if err := use(start, part); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// losses gathers what the output lacks, to report each kind once. It is safe for concurrent use.
type losses struct {
	mu    sync.Mutex
	first map[string]string
	count map[string]int
}

func (l *losses) add(what string, e *entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.first == nil {
		l.first, l.count = map[string]string{}, map[string]int{}
	}
	if l.count[what]++; l.count[what] == 1 || e.path < l.first[what] {
		l.first[what] = e.path
	}
}

func (l *losses) report(warn func(message string)) {
	for _, what := range slices.Sorted(maps.Keys(l.first)) {
		message := fmt.Sprintf("%s: %q", what, l.first[what])
		if more := l.count[what] - 1; more > 0 {
			message += fmt.Sprintf(" and %d more", more)
		}
		warn(message)
	}
}
