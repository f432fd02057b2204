package repodelta

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/deltafs/deltafs/delta/internal/deltarepo/repodata"
)

// keyOf returns what a file of type t knows a package by.
func keyOf(t repodata.Type, pkg repodata.Package) repodata.Identity {
	if t == repodata.Primary {
		return pkg.Identity
	}
	return repodata.Identity{ID: pkg.ID}
}

// merge writes a file that holds the given packages in their order. Each element
// comes from the newest patch that has it, or else from base.
//
// Base is streamed. Patches, and elements of base that come before their turn,
// wait in a temporary file, so memory depends only on the number of packages.
func merge(w io.Writer, base repodata.File, patches []repodata.File, packages []repodata.Package, scratch string) error {
	m := merger{base: base, t: base.Type, waiting: spool{dir: scratch}, uses: make(map[repodata.Identity]int32, len(packages))}
	defer m.close()
	if len(patches) > 0 {
		m.t = patches[0].Type
	}
	for _, pkg := range packages {
		m.uses[keyOf(m.t, pkg)]++
	}
	frame, err := m.load(patches)
	if err != nil {
		return err
	}
	if _, err := w.Write(frame.Head(len(packages))); err != nil {
		return err
	}
	for _, pkg := range packages {
		raw, err := m.take(keyOf(m.t, pkg))
		if errors.Is(err, io.EOF) {
			return m.blamed.Fail(fmt.Errorf("no entry describes package %.200q", pkg.Href))
		}
		if err == nil {
			_, err = w.Write(raw)
		}
		if err == nil {
			_, err = io.WriteString(w, "\n")
		}
		if err != nil {
			return err
		}
	}
	_, err = w.Write(frame.Tail())
	return err
}

type merger struct {
	t       repodata.Type
	base    repodata.File
	scanner *repodata.Scanner
	// blamed is the newest source, which an error for a missing entry names.
	blamed repodata.File
	// uses counts how often each element is still to be written.
	uses    map[repodata.Identity]int32
	waiting spool
}

// load spools the patches, opens base and returns the frame of the newest source.
func (m *merger) load(patches []repodata.File) (frame repodata.Frame, err error) {
	if m.base.Source != nil {
		if m.scanner, err = m.base.Scan(); err != nil {
			return frame, err
		}
		frame, m.blamed = m.scanner.Frame, m.base
	}
	for _, patch := range patches {
		var spoolErr error
		frame, err = patch.EachPackage(func(pkg repodata.Package, raw []byte) {
			if key := keyOf(m.t, pkg); m.uses[key] > 0 && spoolErr == nil {
				spoolErr = m.waiting.put(key, raw)
			}
		})
		if err = errors.Join(err, spoolErr); err != nil {
			return frame, err
		}
		m.blamed = patch
	}
	return frame, nil
}

// take returns an element, or io.EOF when no source has it.
func (m *merger) take(wanted repodata.Identity) ([]byte, error) {
	m.uses[wanted]--
	if m.waiting.has(wanted) {
		return m.waiting.get(wanted)
	}
	if m.scanner == nil {
		return nil, io.EOF
	}
	for {
		pkg, raw, err := m.scanner.Next()
		if err != nil {
			return nil, err
		}
		key := keyOf(m.t, pkg)
		if m.uses[key] > 0 && !m.waiting.has(key) {
			err = m.waiting.put(key, raw)
		}
		if err != nil || key == wanted {
			return raw, err
		}
	}
}

func (m *merger) close() {
	if m.scanner != nil {
		_ = m.scanner.Close()
	}
	if m.waiting.file != nil {
		_ = m.waiting.file.Close()
	}
}

// spool holds elements in an unnamed file.
type spool struct {
	dir    string
	file   *os.File
	size   int64
	places map[repodata.Identity]extent
}

type extent struct{ offset, size int64 }

func (s *spool) put(key repodata.Identity, raw []byte) (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.dir, "packages-"); err != nil {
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
