package patchdir

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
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
func merge(w io.Writer, base repodata.File, patches []repodata.File, packages []repodata.Package, scratch Scratch) error {
	m := merger{base: base, t: base.Type, waiting: spool{Scratch: scratch}, uses: make(map[repodata.Identity]int32, len(packages))}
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
	for i, patch := range slices.Backward(patches) {
		patchFrame, err := patch.EachPackage(func(pkg repodata.Package, raw []byte) error {
			return m.keep(patch, keyOf(m.t, pkg), raw)
		})
		if err != nil {
			return frame, err
		}
		if i == len(patches)-1 {
			frame, m.blamed = patchFrame, patch
		}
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
		if err := m.keep(m.base, key, raw); err != nil || key == wanted {
			return raw, err
		}
	}
}

// keep spools an element of a file if it is still to be written, and is the first of its key.
func (m *merger) keep(from repodata.File, key repodata.Identity, raw []byte) error {
	if m.uses[key] <= 0 || m.waiting.has(key) {
		return nil
	}
	if err := m.waiting.put(key, raw); err != nil {
		return from.Fail(err)
	}
	return nil
}

func (m *merger) close() {
	if m.scanner != nil {
		_ = m.scanner.Close()
	}
	m.waiting.close()
}
