package patchdir

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

// Scratch is where the packages of a file wait that come before their turn.
type Scratch struct {
	Dir string
	// Limit is the most that the file can hold, and so the most that can have to wait.
	Limit int64
}

// merge writes a file that holds the given packages in their order. Each element
// comes from the newest patch that has it, or else from base.
//
// Base is streamed. Patches, and elements of base that come before their turn,
// wait in a temporary file, so memory depends only on the number of packages.
func merge(w io.Writer, base repodata.File, patches []repodata.File, packages []repodata.Package, scratch Scratch) (err error) {
	newest := base
	if len(patches) > 0 {
		newest = patches[len(patches)-1]
	}
	m := merger{Scratch: scratch, t: newest.Type, uses: make(map[repodata.Identity]int32, len(packages)), waiting: map[repodata.Identity]byterange.Range{}}
	for _, pkg := range packages {
		m.uses[m.keyOf(pkg)]++
	}
	if m.spool, err = os.CreateTemp(scratch.Dir, "packages-"); err != nil {
		return err
	}
	defer m.spool.Close()
	_ = os.Remove(m.spool.Name())

	var frame repodata.Frame
	if base.Source != nil {
		if m.base, err = base.Scan(); err != nil {
			return err
		}
		defer m.base.Close()
		frame = m.base.Frame
	}
	for i, patch := range slices.Backward(patches) {
		patchFrame, err := patch.EachPackage(func(pkg repodata.Package, raw []byte) error { return m.keep(patch, pkg, raw) })
		if err != nil {
			return err
		} else if i == len(patches)-1 {
			frame = patchFrame
		}
	}

	out := bufio.NewWriterSize(w, 64<<10) // Its errors are lasting.
	_, _ = out.Write(frame.Head(len(packages)))
	for _, pkg := range packages {
		raw, err := m.take(m.keyOf(pkg))
		if errors.Is(err, io.EOF) {
			return newest.Fail(fmt.Errorf("no entry describes package %.200q", pkg.Href))
		} else if err != nil {
			return err
		}
		_, _ = out.Write(raw)
		if err := out.WriteByte('\n'); err != nil {
			return err
		}
	}
	_, _ = out.Write(frame.Tail())
	return out.Flush()
}

type merger struct {
	Scratch
	t    repodata.Type
	base *repodata.Scanner
	// uses counts how often each element is still to be written.
	uses map[repodata.Identity]int32
	// waiting has the places of elements in spool, which has no name.
	waiting map[repodata.Identity]byterange.Range
	spool   *os.File
	spooled int64
}

// keyOf returns what the file knows a package by.
func (m *merger) keyOf(pkg repodata.Package) repodata.Identity {
	if m.t == repodata.Primary {
		return pkg.Identity
	}
	return repodata.Identity{ID: pkg.ID}
}

// take returns an element, or io.EOF when no source has it.
func (m *merger) take(wanted repodata.Identity) ([]byte, error) {
	m.uses[wanted]--
	if place, waits := m.waiting[wanted]; waits {
		raw := make([]byte, place.Length)
		_, err := m.spool.ReadAt(raw, place.Offset)
		return raw, err
	}
	for m.base != nil {
		pkg, raw, err := m.base.Next()
		if err == nil {
			err = m.keep(m.base.File, pkg, raw)
		}
		if err != nil || m.keyOf(pkg) == wanted {
			return raw, err
		}
	}
	return nil, io.EOF
}

// keep spools an element of a file if it is still to be written, and is the first of its key.
func (m *merger) keep(from repodata.File, pkg repodata.Package, raw []byte) error {
	key, place := m.keyOf(pkg), byterange.Range{Offset: m.spooled, Length: int64(len(raw))}
	if _, waits := m.waiting[key]; waits || m.uses[key] <= 0 {
		return nil
	}
	if m.waiting[key], m.spooled = place, place.End(); m.spooled > m.Limit {
		return from.Fail(fmt.Errorf("its packages take more than the %d bytes that the result can have", m.Limit))
	}
	_, err := m.spool.Write(raw)
	return err
}
