package squashdelta

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const ledgerPrefix = ".deltafs-unlisted-"

// stage holds a publication's files under temporary names until all are ready.
//
// Its ledger, a file in the mirror, names what the publisher may remove or replace
// while the index does not list it: files about to be listed, and files that were.
// So a killed run leaves nothing for ever, and nobody else's file is touched.
type stage struct {
	mirror, ledger string
	log            *slog.Logger
	files          []*stagedFile
	owned          map[string]bool
}

type stagedFile struct {
	*durable.File
	name string
	size int64
	sum  sumfile.Sum
}

func (f *stagedFile) content() *io.SectionReader { return io.NewSectionReader(f, 0, f.size) }

func openStage(mirror, repository string, log *slog.Logger) (*stage, error) {
	s := &stage{mirror: mirror, ledger: filepath.Join(mirror, ledgerPrefix+repository), log: log, owned: map[string]bool{}}
	durable.RemoveLeftovers(filepath.Dir(s.path(slicedump.DumpName(repository))))
	data, err := os.ReadFile(s.ledger)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for name := range strings.SplitSeq(string(data), "\n") {
		if filepath.IsLocal(name) {
			s.owned[name] = true
		}
	}
	return s, nil
}

func (s *stage) path(name string) string { return filepath.Join(s.mirror, name) }

// add stages the file that write makes.
func (s *stage) add(name string, write func(out *os.File) error) (*stagedFile, error) {
	if err := os.MkdirAll(filepath.Dir(s.path(name)), 0o755); err != nil {
		return nil, err
	}
	out, err := durable.Create(s.path(name), 0o644)
	if err != nil {
		return nil, err
	}
	file := &stagedFile{File: out, name: name}
	if err = write(out.File); err == nil {
		err = file.measure()
	}
	if err != nil {
		out.Discard()
		return nil, underFinalName(err, s.path(name))
	}
	s.files = append(s.files, file)
	return file, nil
}

// measure syncs too, so that a disk that reports its lack of space late still does
// so before anything is in place.
func (f *stagedFile) measure() (err error) {
	if f.size, err = f.Seek(0, io.SeekEnd); err != nil {
		return err
	}
	f.sum, err = sumfile.SumReader(f.content())
	return errors.Join(err, f.Sync())
}

// underFinalName keeps temporary names out of messages.
func underFinalName(err error, path string) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok && durable.IsTemp(filepath.Base(failure.Path)) {
		return &fs.PathError{Op: failure.Op, Path: path, Err: failure.Err}
	}
	return err
}

// checkVacant refuses to replace a file that somebody else has put in the mirror.
func (s *stage) checkVacant(file *stagedFile, index *sumfile.Index) error {
	if _, listed := index.Sums[file.name]; listed || s.owned[file.name] {
		return nil
	}
	err := checkSum(s.path(file.name), file.sum)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, errWrongResult):
		return fmt.Errorf("%s already exists, with other content: move it away or choose another version", s.path(file.name))
	}
	return err
}

// retire takes files out of the index, for a later sweep to remove.
func (s *stage) retire(index *sumfile.Index, names ...string) {
	for _, name := range names {
		if _, listed := index.Sums[name]; listed {
			delete(index.Sums, name)
			s.owned[name] = true
		}
	}
}

// install gives the files their names, and enters them in the index, which the
// caller then saves.
func (s *stage) install(index *sumfile.Index) error {
	for _, file := range s.files {
		s.owned[file.name] = true
	}
	if err := s.saveLedger(); err != nil {
		return err
	}
	for _, file := range s.files {
		if err := file.Commit(); err != nil {
			return err
		}
		index.Sums[file.name] = file.sum
	}
	return nil
}

// sweep removes the ledger's files that the saved index does not list, except the
// spared ones. What it cannot do now, the next run does.
func (s *stage) sweep(index *sumfile.Index, spared []string) {
	for name := range s.owned {
		if _, listed := index.Sums[name]; listed {
			delete(s.owned, name)
		} else if slices.Contains(spared, name) {
			continue
		} else if err := os.Remove(s.path(name)); err == nil || errors.Is(err, fs.ErrNotExist) {
			delete(s.owned, name)
		} else {
			s.log.Warn(err.Error())
		}
	}
	if err := s.saveLedger(); err != nil {
		s.log.Warn(err.Error())
	}
}

func (s *stage) saveLedger() error {
	if len(s.owned) > 0 {
		return durable.WriteFile(s.ledger, []byte(strings.Join(slices.Sorted(maps.Keys(s.owned)), "\n")+"\n"), 0o644)
	}
	if err := os.Remove(s.ledger); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// discard removes the files that were not installed.
func (s *stage) discard() {
	for _, file := range s.files {
		file.Discard()
	}
}

func (s *stage) report() (files []format.PublishedFile) {
	for _, file := range s.files {
		files = append(files, format.PublishedFile{Name: file.name, Size: file.size})
	}
	return files
}
