package patchdir

import (
	"bufio"
	"cmp"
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

// merge writes the part's packages in their order. Each element comes from the newest
// patch that has it, or else from the base.
//
// The base is streamed. Patches, and elements of the base that come before their turn,
// wait in a temporary file, so memory depends only on the number of packages.
func (p Part) merge(w io.Writer, scratch Scratch) (err error) {
	newest := p.patches[len(p.patches)-1]
	m := merger{
		Scratch: scratch, t: newest.Type, out: bufio.NewWriterSize(w, 64<<10), pending: p.packages,
		uses: make(map[repodata.Identity]int32, len(p.packages)), waiting: map[repodata.Identity]byterange.Range{},
	}
	for _, pkg := range p.packages {
		m.uses[m.keyOf(pkg)]++
	}
	if m.spool, err = os.CreateTemp(scratch.Dir, "packages-"); err != nil {
		return err
	}
	defer m.spool.Close()
	_ = os.Remove(m.spool.Name())

	var frame repodata.Frame
	for i, patch := range slices.Backward(p.patches) {
		patchFrame, err := patch.EachPackage(func(pkg repodata.Package, raw []byte) error { return m.keep(patch, pkg, raw) })
		if err != nil {
			return err
		} else if i == len(p.patches)-1 {
			frame = patchFrame
		}
	}
	_, _ = m.out.Write(frame.Head(len(p.packages)))
	if err = m.writeWaiting(); err == nil && len(m.pending) > 0 && p.base.Source != nil {
		_, err = p.base.EachPackage(func(pkg repodata.Package, raw []byte) (err error) {
			if len(m.pending) > 0 && m.keyOf(pkg) == m.keyOf(m.pending[0]) {
				err = m.write(raw)
			}
			return cmp.Or(err, m.keep(p.base, pkg, raw), m.writeWaiting())
		})
	}
	if err != nil {
		return err
	} else if len(m.pending) > 0 {
		return newest.Fail(fmt.Errorf("no entry describes package %.200q", m.pending[0].Href))
	}
	_, _ = m.out.Write(frame.Tail())
	return m.out.Flush()
}

type merger struct {
	Scratch
	t   repodata.Type
	out *bufio.Writer // Its errors are lasting.
	// pending are the packages still to be written, and uses counts them by key.
	pending []repodata.Package
	uses    map[repodata.Identity]int32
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

// write takes the element of the first pending package.
func (m *merger) write(raw []byte) error {
	m.uses[m.keyOf(m.pending[0])]--
	m.pending = m.pending[1:]
	_, _ = m.out.Write(raw)
	return m.out.WriteByte('\n')
}

// writeWaiting writes the pending packages, up to the first that is not in the spool.
func (m *merger) writeWaiting() (err error) {
	for err == nil && len(m.pending) > 0 {
		place, waits := m.waiting[m.keyOf(m.pending[0])]
		if !waits {
			break
		}
		raw := make([]byte, place.Length)
		if _, err = m.spool.ReadAt(raw, place.Offset); err == nil {
			err = m.write(raw)
		}
	}
	return err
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
