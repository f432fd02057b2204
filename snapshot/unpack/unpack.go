// Package unpack writes a snapshot as a directory or as a tar archive. Where the output
// cannot hold an owner or an access control list, it narrows the mode, so that nobody can
// read what the tree denies them.
package unpack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/snapshot"
)

const bufferSize = 256 << 10

// entry is one name in the tree.
type entry struct {
	path string
	node snapshot.Node
	snapshot.Attr
}

// failure names the path as the tree has it.
func (e entry) failure(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%q: %w", e.path, err)
}

// hardLinks has the first name of each node that has several.
type hardLinks map[snapshot.Node]string

// earlier returns another name that e has had, or "".
func (h hardLinks) earlier(e entry) string {
	first := h[e.node]
	if first == "" && e.Nlink > 1 && e.Mode.Type() != snapshot.TypeDir {
		h[e.node] = e.path
	}
	return first
}

// copyRange writes the bytes of a regular file from start to end.
func copyRange(ctx context.Context, w io.Writer, tree snapshot.Snapshot, file snapshot.Node, start, end int64, buffer []byte) error {
	for ; start < end && ctx.Err() == nil; start += int64(len(buffer)) {
		part := buffer[:min(int64(len(buffer)), end-start)]
		if n, err := tree.ReadAt(file, part, start); n < len(part) && (err == nil || errors.Is(err, io.EOF)) {
			return io.ErrUnexpectedEOF
		} else if n < len(part) {
			return err
		}
		if _, err := w.Write(part); err != nil {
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

func (l *losses) add(what string, e entry) {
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
