package iso9660

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"unicode/utf16"
)

// list returns the inodes of a directory, in order of name, and the size of its
// records with their continuations.
func (v *volume) list(dir Extent) ([]*inode, int64, error) {
	l := lister{volume: v}
	records, err := l.records(dir)
	if err != nil {
		return nil, 0, err
	}
	slices.SortFunc(records, func(a, b *record) int { return strings.Compare(a.name, b.name) })
	for i := 1; i < len(records); i++ {
		if records[i].name == records[i-1].name {
			return nil, 0, damaged("%q is listed twice", records[i].name)
		}
	}
	inodes := make([]*inode, 0, len(records))
	for batch := range slices.Chunk(records, describedAtOnce) {
		described, err := v.inodes(batch)
		if err != nil {
			return nil, 0, err
		}
		inodes = append(inodes, described...)
	}
	return inodes, l.size, nil
}

// lister reads one directory.
type lister struct {
	*volume
	size int64
}

var errOverlap = damaged("its directories overlap, and together are larger than it")

// count notes bytes that the directory takes. Records can share continuations, so
// without this a small image could describe any amount.
func (l *lister) count(size int64) error {
	switch l.size += size; {
	case l.size > maxDirectorySize:
		return fmt.Errorf("a directory is above the limit of %d bytes", maxDirectorySize)
	case l.size > l.volume.size:
		return errOverlap
	}
	return nil
}

// records returns one named record for each visible entry.
func (l *lister) records(dir Extent) ([]*record, error) {
	if err := l.count(dir.Length); err != nil {
		return nil, err
	}
	data, err := l.read(dir)
	if err != nil {
		return nil, err
	}
	var records []*record
	var unfinished *record
	for at := 0; at < len(data); {
		if data[at] == 0 {
			at += sectorSize - at%sectorSize
			continue
		}
		r, err := l.parseRecord(data[at:])
		if err == nil {
			err = l.count(r.continued)
		}
		if err != nil {
			return nil, err
		}
		at += int(data[at])
		flags := r.raw[recordFlags]
		if unfinished != nil {
			unfinished.extents = append(unfinished.extents, r.extents...)
			r = unfinished
		}
		if unfinished = nil; flags&flagMoreExtents != 0 {
			unfinished = r
		} else if !r.isDot() && !r.moved && flags&flagAssociated == 0 {
			if r, err = l.resolve(r); err != nil {
				return nil, err
			}
			records = append(records, r)
		}
	}
	if unfinished != nil {
		return nil, damaged("a file lacks its last extent")
	}
	return records, nil
}

// resolve names a record, and follows it if it stands for a moved directory.
func (l *lister) resolve(r *record) (_ *record, err error) {
	name := l.nameOf(r)
	if name == "" || name == "." || name == ".." || len(name) > maxNameLength || strings.ContainsAny(name, "/\x00") {
		return nil, damaged("%.300q cannot be the name of a file", name)
	}
	if r.child != 0 {
		if r, err = l.dotRecord(int64(r.child) * sectorSize); err != nil {
			return nil, err
		}
		// The record keeps the sector that it was read with.
		err = l.count(sectorSize + r.continued)
	}
	r.name = name
	return r, err
}

// nameOf does not ask go-diskfs, which drops the dot of ".gitignore" and of "etc.".
func (v *volume) nameOf(r *record) string {
	if r.name != "" {
		return r.name
	}
	name := string(r.identifier())
	if v.joliet {
		units := make([]uint16, len(name)/2)
		for i := range units {
			units[i] = binary.BigEndian.Uint16(r.identifier()[2*i:])
		}
		name = string(utf16.Decode(units))
	}
	return strings.TrimSuffix(strings.TrimSuffix(name, ";1"), ".")
}
