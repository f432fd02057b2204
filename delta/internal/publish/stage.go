package publish

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/deltafs/deltafs/internal/base/cachecontrol"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// Placement says when a staged file gets its name, and whether the index lists it.
type Placement int

const (
	// Listed files are in place before the index that lists them.
	Listed Placement = iota
	// Unlisted files are in place before the index too.
	Unlisted
	// Trailing files follow the index, unlisted: they serve clients that do not read it.
	Trailing
	// ListedTrailing files are listed, but follow the index, which must not depend on them.
	ListedTrailing
	asIndex
)

func (p Placement) listed() bool { return p == Listed || p == ListedTrailing }

// stage holds a publication's files under temporary names until all are ready. It is
// not safe for concurrent use.
type stage struct {
	*ledger
	ctx   context.Context
	files []*Staged
	// adopted has the files that may be replaced, although no index lists them.
	adopted []string
}

// Staged is a file that waits for the commit.
type Staged struct {
	Entry
	Sum sumfile.Sum

	draft     Draft
	placement Placement
}

// File returns the content under its temporary name.
func (f *Staged) File() *os.File { return f.draft.Content() }

// Reader returns the content from its start.
func (f *Staged) Reader() *io.SectionReader { return io.NewSectionReader(f.File(), 0, f.Size) }

// Add stages the file that write makes.
func (s *stage) Add(name string, placement Placement, write func(out *os.File) error) (_ *Staged, err error) {
	file := &Staged{Entry: Entry{Name: name}, placement: placement}
	file.draft, err = NewDraft(s.mirror, name, func(out *os.File) (err error) {
		if err = write(out); err == nil {
			err = file.measure(out)
		}
		if err == nil {
			err = s.checkVacant(file)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	s.files = append(s.files, file)
	return file, nil
}

// AddText stages a file with the given content.
func (s *stage) AddText(name string, placement Placement, text []byte) (*Staged, error) {
	return s.Add(name, placement, writing(text))
}

// measure syncs too, so that a disk that reports its lack of space late still does
// so before anything is in place.
func (f *Staged) measure(content *os.File) (err error) {
	if f.Size, err = content.Seek(0, io.SeekEnd); err != nil {
		return err
	}
	f.Sum, err = sumfile.SumReader(io.NewSectionReader(content, 0, f.Size))
	return errors.Join(err, content.Sync())
}

// Adopt lets files that the index does not list be replaced, as part of a repository that is taken over.
func (s *stage) Adopt(names ...string) { s.adopted = append(s.adopted, names...) }

// checkVacant refuses to replace a file that somebody else has put in the mirror.
func (s *stage) checkVacant(file *Staged) error {
	ours := s.lists(file.Name) || s.Owns(file.Name) || slices.Contains(s.adopted, file.Name) || cachecontrol.IsHashNamed(file.Name)
	if ours || !file.placement.listed() {
		return nil
	}
	existing, err := s.mirror.Open(s.ctx, file.Name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer existing.Close()
	sum, err := sumfile.SumReader(existing)
	if err == nil && sum != file.Sum {
		return fmt.Errorf("%s already exists, with other content, and no index lists it: move it away", Locate(s.mirror, file.Name))
	}
	return err
}

// enterSums lists the staged files in the index, or else in the ledger.
func (s *stage) enterSums() {
	for _, file := range s.files {
		if file.placement.listed() {
			s.enter(file.Name, file.Sum)
		} else if file.placement == Unlisted {
			s.Claim(file.Name)
		}
	}
}

// install gives the files of some placements their names.
func (s *stage) install(ctx context.Context, placements ...Placement) error {
	for _, file := range s.files {
		if slices.Contains(placements, file.placement) {
			if err := file.draft.Commit(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// discard removes the files that were not installed.
func (s *stage) discard() {
	for _, file := range s.files {
		file.draft.Discard()
	}
}
