package tree

import (
	"errors"
	"io"
	"io/fs"

	"github.com/deltafs/deltafs/snapshot"
)

var _ snapshot.HoleFinder = (*Reader)(nil)

// Extents calls visit with the chunks and holes of a regular file that end after from,
// in order, until it returns false.
func (r *Reader) Extents(file snapshot.Node, from int64, visit func(Extent) bool) error {
	e, err := r.entryOfType(file, snapshot.TypeRegular)
	if err != nil {
		return err
	}
	if from < 0 {
		return fs.ErrInvalid
	}
	_, err = eachExtent(r.asList, e.extent(), from, 0, visit)
	return err
}

// ReadAt implements [snapshot.Snapshot].
func (r *Reader) ReadAt(file snapshot.Node, p []byte, off int64) (n int, err error) {
	var failure error
	err = r.Extents(file, off, func(e Extent) bool {
		skip := off + int64(n) - e.Offset
		part := p[n : n+int(min(int64(len(p)-n), e.Size-skip))]
		if e.Ref.IsZero() || len(part) == 0 {
			clear(part)
		} else if r.ReadPlain == nil || !r.ReadPlain(e.Ref, part, skip) {
			if failure = r.src.View(e.Ref, func(data []byte) { copy(part, data[skip:]) }); failure != nil {
				return false
			}
		}
		n += len(part)
		return n < len(p)
	})
	if err = errors.Join(err, failure); err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// NextData implements [snapshot.HoleFinder].
func (r *Reader) NextData(file snapshot.Node, off int64) (start, end int64, err error) {
	err = r.Extents(file, off, func(e Extent) bool {
		if e.Ref.IsZero() {
			return end == 0
		}
		if end == 0 {
			start = max(off, e.Offset)
		}
		end = e.end()
		return true
	})
	if err == nil && end == 0 {
		err = io.EOF
	}
	return start, end, err
}

// Fingerprint implements [snapshot.Fingerprinter].
func (r *Reader) Fingerprint(node snapshot.Node) (snapshot.Fingerprint, bool) {
	e, err := r.Entry(node)
	if err != nil || e.Mode.Type() != snapshot.TypeDir && e.Mode.Type() != snapshot.TypeRegular {
		return snapshot.Fingerprint{}, false
	}
	// A file could hold the very bytes of a node, and must not be taken for it.
	fingerprint := snapshot.Fingerprint(e.Ref.Hash)
	if fingerprint[0] ^= byte(e.Ref.Address.Kind()); e.Mode.Type() == snapshot.TypeDir {
		fingerprint[1] ^= 1
	}
	return fingerprint, true
}
