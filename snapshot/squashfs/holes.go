package squashfs

import (
	"io"

	"github.com/deltafs/deltafs/snapshot"
)

// NextData finds data by the list of block sizes alone, so holes are whole blocks.
func (r *Reader) NextData(file snapshot.Node, off int64) (start, end int64, err error) {
	in, err := r.inodeOfType(file, snapshot.TypeRegular)
	if err != nil {
		return 0, 0, err
	}
	if off < 0 || off >= in.Size {
		return 0, 0, io.EOF
	}
	index := off >> r.sb.BlockLog
	if index >= in.blocks {
		return off, in.Size, nil // The tail, in a fragment.
	}
	list, err := r.blocksFrom(file, &in, index)
	if err != nil {
		return 0, 0, err
	}
	for start = off; index < in.blocks && list.err == nil; index++ {
		if list.next().length() > 0 {
			continue
		}
		hole := index << r.sb.BlockLog
		if start < hole {
			return start, hole, list.err
		}
		start = hole + int64(r.sb.BlockSize)
	}
	if list.err == nil && start >= in.Size {
		return 0, 0, io.EOF
	}
	return start, in.Size, list.err
}
