package patchdir

import (
	"fmt"
	"os"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
)

// Scratch is where the packages of a file wait that come before their turn.
type Scratch struct {
	Dir string
	// Limit is the most that the file can hold, and so the most that can have to wait.
	Limit int64
}

func scratchOf(builder *repodata.Builder) Scratch {
	return Scratch{builder.Scratch(), repodata.MaxFileSize}
}

// spool holds elements in an unnamed file.
type spool struct {
	Scratch
	file   *os.File
	size   int64
	places map[repodata.Identity]extent
}

type extent struct{ offset, size int64 }

func (s *spool) put(key repodata.Identity, raw []byte) (err error) {
	if s.size+int64(len(raw)) > s.Limit {
		return fmt.Errorf("its packages take more than the %d bytes that the result can have", s.Limit)
	}
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.Dir, "packages-"); err != nil {
			return err
		}
		_ = os.Remove(s.file.Name())
		s.places = map[repodata.Identity]extent{}
	}
	s.places[key] = extent{s.size, int64(len(raw))}
	s.size += int64(len(raw))
	_, err = s.file.Write(raw)
	return err
}

func (s *spool) has(key repodata.Identity) bool {
	_, ok := s.places[key]
	return ok
}

func (s *spool) get(key repodata.Identity) ([]byte, error) {
	place := s.places[key]
	raw := make([]byte, place.size)
	_, err := s.file.ReadAt(raw, place.offset)
	return raw, err
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close()
	}
}
