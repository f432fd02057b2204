package speedupdate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/base/pipeline"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	// clientState is the directory in which upstream's client keeps its own files.
	clientState = ".update"
	// maxLinks is how many links may lead to one file, as in Linux.
	maxLinks = 40
)

// source is the tree to publish.
type source struct {
	snap snapshot.Snapshot
	// entries are in the order of a walk, without the root.
	entries []sourceEntry
	// links counts the symbolic links, which the entries show as their targets.
	links int
}

// entry is a file of a version, or a directory, which has only a path.
type entry struct {
	file
	isDir bool
}

type sourceEntry struct {
	entry
	node snapshot.Node
}

// trail is the nodes from the root to a node, through no link.
type trail []snapshot.Node

func (t trail) last() snapshot.Node { return t[len(t)-1] }

// list adds what lies in a directory, under a prefix. The limit on depth ends a
// loop of links to directories.
func (s *source) list(ctx context.Context, prefix string, dir trail) error {
	names, err := s.snap.ReadDir(dir.last())
	if err != nil {
		return err
	}
	for _, name := range names {
		path, budget := prefix+name.Name, maxLinks
		at, attr, err := s.follow(append(slices.Clip(dir), name.Node), &budget)
		if err != nil {
			return fmt.Errorf("%q %w", path, err)
		}
		if err := cmp.Or(treeimage.CheckEntry(len(s.entries)+1, path, attr.Size), ctx.Err()); err != nil {
			return err
		}
		if budget < maxLinks {
			s.links++
		}
		if attr.Mode.Type() != snapshot.TypeDir {
			s.entries = append(s.entries, sourceEntry{entry{file: file{path, content{size: attr.Size}, attr.Mode&0o111 != 0}}, at.last()})
			continue
		}
		s.entries = append(s.entries, sourceEntry{entry: entry{file{path: path}, true}})
		if err := s.list(ctx, path+"/", at); err != nil {
			return err
		}
	}
	return nil
}

var errBadLink = errors.New("is a link that loops or leads to nothing inside the tree, and speedupdate has no links; remove it or use another format")

// follow returns what a node stands for, spending one of the budget on each link.
func (s *source) follow(at trail, budget *int) (trail, snapshot.Attr, error) {
	attr, err := s.snap.Stat(at.last())
	if err != nil || attr.Mode.Type() != snapshot.TypeSymlink {
		return at, attr, err
	}
	target, err := s.snap.Readlink(at.last())
	if *budget--; err != nil || *budget < 0 || strings.HasPrefix(target, "/") {
		return nil, attr, cmp.Or(err, errBadLink)
	}
	at = at[:len(at)-1]
	parent := at
	for name := range strings.SplitSeq(target, "/") {
		switch {
		case name == "" || name == ".":
		case name == ".." && len(at) > 1:
			at = at[:len(at)-1]
		default:
			node, err := s.snap.Lookup(at.last(), name)
			if err != nil {
				return nil, attr, errBadLink
			}
			if at, _, err = s.follow(append(slices.Clip(at), node), budget); err != nil {
				return nil, attr, err
			}
		}
	}
	if slices.Contains(parent, at.last()) {
		return nil, attr, errBadLink
	}
	return s.follow(at, budget)
}

func unfit(path string, kind snapshot.Mode) publish.Feature {
	switch {
	case kind != snapshot.TypeRegular && kind != snapshot.TypeDir && kind != snapshot.TypeSymlink:
		return "devices, pipes and sockets"
	case !utf8.ValidString(path) || strings.Contains(path, `\`):
		return "names that have a backslash or are not UTF-8"
	case path == clientState:
		return "the name under which its clients keep their state"
	}
	return ""
}

func (s *source) hashFiles(ctx context.Context) error {
	return pipeline.Each(ctx, workers(), s.entries, func(ctx context.Context, i int, e sourceEntry) (err error) {
		if !e.isDir {
			sum := newMeter()
			err = s.copy(ctx, sum, &e)
			s.entries[i].content = sum.content()
		}
		return err
	})
}

// copy writes a file's content.
func (s *source) copy(ctx context.Context, w io.Writer, e *sourceEntry) error {
	file, err := snapshot.Open(s.snap, e.node)
	if err == nil {
		// The limit lets io.Copy use a buffer no larger than the file.
		_, err = io.Copy(w, io.LimitReader(publish.Interruptible(ctx, file), e.size))
	}
	return err
}
