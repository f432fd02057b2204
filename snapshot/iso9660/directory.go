package iso9660

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/deltafs/deltafs/internal/base/byterange"
)

var errOverlap = damaged("its directories overlap, and together are larger than it")

// lister reads one directory.
type lister struct {
	*volume
	// inodes are in order of name.
	inodes []*inode
	// taken counts the bytes of the records and their continuations.
	taken int64
	// flaw says why some entries are missing.
	flaw error
}

func (v *volume) list(dir byterange.Range) (*lister, error) {
	l := &lister{volume: v}
	if err := l.count(dir.Length); err != nil {
		return nil, err
	}
	data, err := v.read(dir)
	if err != nil {
		return nil, err
	}
	if err := l.addRecords(data, dir.Offset); err != nil {
		return nil, err
	}
	sortByName(l.inodes)
	return l, nil
}

// count notes bytes that the directory takes. Records can share continuations, so
// without this a small image could describe any amount.
func (l *lister) count(size int64) error {
	switch l.taken += size; {
	case l.taken > maxDirectorySize:
		return fmt.Errorf("a directory is above the limit of %d bytes", maxDirectorySize)
	case l.taken > l.size:
		return errOverlap
	}
	return nil
}

func (l *lister) addRecords(data []byte, offset int64) error {
	var last *record // It waits, since more extents of its file may follow.
	for at := 0; at < len(data); {
		r, err := l.parseRecord(data[at:], offset+int64(at))
		if errors.Is(err, errRecordLength) {
			// Records do not cross sectors, and zeros fill the rest of each.
			if data[at] != 0 {
				l.flaw = err
			}
			at += sectorSize - int((offset+int64(at))%sectorSize)
			continue
		}
		if err == nil {
			err = l.count(r.rockRidge.continued)
		}
		if err != nil {
			return err
		}
		at += int(data[at])
		if last != nil && last.flags&flagMoreExtents != 0 && bytes.Equal(last.identifier, r.identifier) {
			last.extents, last.flags, last.flaw = append(last.extents, r.extents...), r.flags, cmp.Or(last.flaw, r.flaw)
			continue
		}
		if err := l.add(last); err != nil {
			return err
		}
		last = r
	}
	return l.add(last)
}

// add lists a record if it is one that readers see. The resource fork of a Macintosh
// file is an associated file of the same name.
func (l *lister) add(r *record) error {
	if r == nil || r.isDot() || r.rockRidge.moved || r.flags&flagAssociated != 0 {
		return nil
	}
	if r.flags&flagMoreExtents != 0 {
		r.flaw = damaged("the file lacks its last extent")
	}
	in := l.inodeOf(r)
	l.inodes = append(l.inodes, in)
	if r.rockRidge.movedTo == 0 {
		return nil
	}
	return l.followMove(in, int64(r.rockRidge.movedTo)*l.blockSize)
}

// followMove makes in the directory that has been moved to an offset.
func (l *lister) followMove(in *inode, offset int64) error {
	dot, err := l.dotRecord(offset)
	if errors.Is(err, ErrDamaged) {
		in.extents, in.flaw = nil, err
		return l.count(l.blockSize)
	}
	if err != nil {
		return err
	}
	moved := l.inodeOf(dot)
	moved.name, moved.recordOffset = in.name, in.recordOffset
	*in = *moved
	return l.count(l.blockSize + dot.rockRidge.continued)
}
