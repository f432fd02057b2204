package iso9660

import (
	"bytes"
	"fmt"
	"io/fs"
	"slices"

	"github.com/diskfs/go-diskfs/backend"
	diskfs "github.com/diskfs/go-diskfs/filesystem/iso9660"
)

// describedAtOnce bounds the memory of go-diskfs, which keeps each system use entry.
const describedAtOnce = 128

// describe has go-diskfs list some records. That library reaches a directory only
// by path, parsing every ancestor again, and trusts the lengths that it meets. So
// it gets a view of the image whose root holds just these checked records.
func (v *volume) describe(records []*record) (entries []fs.DirEntry, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged("%v", cause)
		}
	}()
	view := v.viewWithRoot(records)
	volume, err := diskfs.Read(view, 0, 0, sectorSize)
	if err == nil {
		entries, err = volume.ReadDir(".")
	}
	switch {
	case view.failure != nil:
		return nil, view.failure
	case err != nil:
		return nil, fmt.Errorf("unsupported or damaged ISO 9660 directory: %w", err)
	case len(entries) != len(records):
		return nil, damaged("a directory of %d records lists %d entries", len(records), len(entries))
	}
	return entries, nil
}

// view is an image with other descriptors, and another root after its end.
type view struct {
	backend.Storage // Only ReadAt is used.
	volume          *volume
	descriptors     []byte
	root            []byte
	rootOffset      int64
	failure         error // The source's, which go-diskfs would flatten.
}

func (v *volume) viewWithRoot(records []*record) *view {
	root := v.announcement()
	for _, r := range records {
		if room := sectorSize - len(root)%sectorSize; room < len(r.raw) {
			root = append(root, make([]byte, room)...)
		}
		root = append(root, r.raw...)
		if r.isDot() {
			root[len(root)-len(r.raw)+recordName] = '_' // Or it would not be listed.
		}
	}
	sector := v.size/sectorSize + 1
	descriptors := make([]byte, 2*sectorSize)
	copy(descriptors, v.primary)
	copy(descriptors[sectorSize:], "\xff"+magic+"\x01")
	le.PutUint32(descriptors[volumePathTableSize:], 0)
	le.PutUint32(descriptors[volumeRoot+recordLocation:], uint32(sector))
	le.PutUint32(descriptors[volumeRoot+recordSize:], uint32(len(root)))
	return &view{volume: v, descriptors: descriptors, root: root, rootOffset: sector * sectorSize}
}

// announcement returns a root's own record that names the image's version of Rock
// Ridge as go-diskfs spells it. Under another spelling it would ignore every mode.
func (v *volume) announcement() []byte {
	const longAttributes = 40
	version := "RRIP_1991A"
	if v.root.attributesLength == longAttributes {
		version = "IEEE_P1282"
	}
	raw := slices.Concat(v.root.raw[:recordName+1], []byte("SP\x07\x01\xbe\xef\x00"+"ER\x12\x01\x0a\x00\x00\x01"+version))
	raw[0] = byte(len(raw))
	return raw
}

func (w *view) ReadAt(p []byte, off int64) (int, error) {
	const descriptorsOffset = firstDescriptor * sectorSize
	switch {
	case off < descriptorsOffset || len(p) == 0:
		clear(p)
		return len(p), nil
	case off < descriptorsOffset+int64(len(w.descriptors)):
		return bytes.NewReader(w.descriptors).ReadAt(p, off-descriptorsOffset)
	case off >= w.rootOffset:
		return bytes.NewReader(w.root).ReadAt(p, off-w.rootOffset)
	}
	if w.failure = w.volume.readFull(p, off); w.failure != nil {
		return 0, w.failure
	}
	return len(p), nil
}
