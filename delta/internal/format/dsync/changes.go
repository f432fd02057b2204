package dsync

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// maxSections bounds the memory spent on comparing two lists.
const maxSections = 1 << 20

var errIncomparable = errors.New("the lists cannot be compared directory by directory")

// section is a directory's marker, or its block: a start record and the entries after it.
type section struct {
	sectionName
	start, end int
	// linkBase is the link target that the section's first link is compressed against.
	linkBase string
}

type sectionName struct {
	tag tag
	dir string
}

// sectioned is a list whose sections can each be read without the others.
type sectioned struct {
	*reader
	sections []section
}

// split refuses a list with owners or hard links, which tie its sections together.
func split(list []byte) (*sectioned, error) {
	r, err := newReader(list)
	if err != nil {
		return nil, err
	}
	s := &sectioned{reader: r}
	inBlock, linked := false, false
	start, previous := r.at, ""
	return s, r.each(func(rec *record) error {
		last := len(s.sections) - 1
		switch {
		case rec.tag == tagHardLink || rec.tag == tagUserMap || rec.tag == tagGroupMap || last >= maxSections:
			return errIncomparable
		case rec.tag == tagTrailer || rec.tag == tagFilter && !inBlock:
		case rec.tag == tagDirStart || rec.tag == tagDirMarker && !inBlock:
			name := sectionName{rec.tag, strings.TrimSuffix(rec.name, "/")}
			s.sections = append(s.sections, section{sectionName: name, start: start, end: r.at})
			inBlock, linked = rec.tag == tagDirStart, false
		case rec.tag == tagDirMarker || !inBlock:
			return errIncomparable
		default:
			if rec.tag == tagSymlink && !linked {
				s.sections[last].linkBase, linked = previous, true
			}
			s.sections[last].end, inBlock = r.at, rec.tag != tagDirEnd
		}
		start, previous = r.at, r.previous
		return nil
	})
}

func parentOf(dir string) string { return dir[:max(strings.LastIndexByte(dir, '/'), 0)] }

// changedDirs returns the root, and each directory at or above a section that is new,
// gone, different or moved.
func changedDirs(old, next *sectioned) (map[string]bool, error) {
	changed := map[string]bool{"": true}
	mark := func(dir string) {
		for ; !changed[dir]; dir = parentOf(dir) {
			changed[dir] = true
		}
	}
	position := make(map[sectionName]int, len(old.sections))
	for i, s := range old.sections {
		position[s.sectionName] = i
	}
	matched := 0
	for _, s := range next.sections {
		i, known := position[s.sectionName]
		if known && i >= matched && s.linkBase == old.sections[i].linkBase && bytes.Equal(next.bytes(s), old.bytes(old.sections[i])) {
			for _, skipped := range old.sections[matched:i] {
				mark(skipped.dir)
			}
			matched = i + 1
		} else if !changed[s.dir] {
			if err := treeimage.CheckPath(s.dir); err != nil {
				return nil, err
			}
			mark(s.dir)
		}
	}
	for _, skipped := range old.sections[matched:] {
		mark(skipped.dir)
	}
	return changed, nil
}

func (s *sectioned) bytes(of section) []byte { return s.data[of.start:of.end] }

// listChanges calls emit for the entries of the directories that differ from old's,
// and returns the topmost directories that are the same at every depth.
func listChanges(old, next *sectioned, emit func(treeimage.Entry) error) (l *lister, same map[string]bool, err error) {
	if !old.equal(next.header) {
		return nil, nil, errIncomparable
	}
	changed, err := changedDirs(old, next)
	if err != nil {
		return nil, nil, err
	}
	l, same = newLister(next.reader, emit), map[string]bool{}
	for _, s := range next.sections {
		end := s.end
		if !changed[s.dir] {
			top := s.dir
			for !changed[parentOf(top)] {
				top = parentOf(top)
			}
			if same[top] = true; top != s.dir {
				continue
			}
			end = s.start + 1 // The first record has the directory's own attributes.
		}
		for l.at, l.previous = s.start, s.linkBase; l.at < end; {
			var rec record
			if err := l.next(&rec); err != nil {
				return nil, nil, err
			}
			if err := l.visit(&rec); err != nil {
				return nil, nil, err
			}
		}
	}
	return l, same, l.finishFile()
}

// draftChanges is like draftWhole, but takes what did not change from the current generation.
func (x *index) draftChanges(ctx context.Context, job *format.Job, list []byte) (*draft, error) {
	if len(job.Bases) == 0 {
		return nil, errIncomparable
	}
	base := job.Bases[0]
	tree, ok := base.Image.Snapshot().(*treeimage.Image)
	if !ok || cmp.Or(base.File, listName) != x.file {
		return nil, errIncomparable
	}
	var old, next *sectioned
	var both errgroup.Group
	both.Go(func() (err error) {
		next, err = split(list)
		return err
	})
	both.Go(func() error {
		data, err := os.ReadFile(filepath.Join(job.Cache.GenerationDir(base.Key), listName))
		if err != nil || hex.EncodeToString(x.digest(data)) != base.ID {
			return errIncomparable
		}
		old, err = split(data)
		return err
	})
	if err := both.Wait(); err != nil {
		return nil, err
	}
	d := x.newDraft()
	l, same, err := listChanges(old, next, d.add)
	if err != nil {
		return nil, err
	}
	d.untyped = l.untyped
	return d, d.Graft(ctx, tree, same)
}
