package iso9660

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/diskfs/go-diskfs/backend"
	diskfs "github.com/diskfs/go-diskfs/filesystem/iso9660"
)

const (
	sectorSize      = 2048
	firstDescriptor = 16
	maxDescriptors  = 64

	descriptorPrimary       = 1
	descriptorSupplementary = 2
	descriptorEnd           = 255

	// Offsets in a volume descriptor.
	volumeSectors       = 80
	volumeEscapes       = 88
	volumeSectorSize    = 128
	volumePathTableSize = 132
	volumeRoot          = 156

	magic = "CD001"
)

// Detect reports whether source starts like an ISO 9660 image.
func Detect(source io.ReaderAt, size int64) (bool, error) {
	v := volume{source: source, size: size}
	mark, err := v.read(Extent{Offset: firstDescriptor*sectorSize + 1, Length: int64(len(magic))})
	if errors.Is(err, errDamaged) {
		return false, nil
	}
	return string(mark) == magic, err
}

// volume is the one directory hierarchy of an image that is served.
type volume struct {
	source  io.ReaderAt
	size    int64
	primary []byte
	root    *record
	joliet  bool
	// plain says that records have no system use entries, and so no Rock Ridge.
	plain bool
}

func (v *volume) read(extent Extent) ([]byte, error) {
	if extent.Offset+extent.Length > v.size {
		return nil, damaged("it ends before byte %d", extent.Offset+extent.Length)
	}
	data := make([]byte, extent.Length)
	return data, v.readFull(data, extent.Offset)
}

func (v *volume) readFull(p []byte, off int64) error {
	n, err := v.source.ReadAt(p, off)
	switch {
	case n == len(p):
		return nil
	case err == io.EOF: // A wrapped EOF is the source's own failure.
		return damaged("it is truncated at byte %d", off+int64(n))
	case errors.Is(err, io.EOF):
		// Left wrapped, it could pass for the end of the file being read.
		return errors.New(err.Error())
	}
	return err
}

// open prefers Rock Ridge, then Joliet, then the plain names.
func (v *volume) open() error {
	joliet, err := v.readDescriptors()
	if err != nil {
		return err
	}
	if size := le.Uint16(v.primary[volumeSectorSize:]); size != sectorSize {
		return fmt.Errorf("ISO 9660 blocks of %d bytes are not supported", size)
	}
	if want := int64(le.Uint32(v.primary[volumeSectors:])) * sectorSize; want > v.size {
		return damaged("it is truncated, at %d of %d bytes", v.size, want)
	}
	rootOf := func(descriptor []byte) (*record, error) {
		return v.dotRecord(int64(le.Uint32(descriptor[volumeRoot+recordLocation:])) * sectorSize)
	}
	v.plain = true
	if v.root, err = rootOf(v.primary); err != nil {
		return err
	}
	if v.root.sharesProtocol {
		v.plain = false
		v.root, err = rootOf(v.primary)
	} else if joliet != nil {
		v.joliet = true
		v.root, err = rootOf(joliet)
	}
	return err
}

func (v *volume) readDescriptors() (joliet []byte, err error) {
	for i := range int64(maxDescriptors) {
		descriptor, err := v.read(Extent{Offset: (firstDescriptor + i) * sectorSize, Length: sectorSize})
		switch {
		case err != nil:
			return nil, err
		case !bytes.HasPrefix(descriptor[1:], []byte(magic)):
			return nil, damaged("volume descriptor %d is missing", i)
		case descriptor[0] == descriptorPrimary && v.primary == nil:
			v.primary = descriptor
		case descriptor[0] == descriptorSupplementary && bytes.HasPrefix(descriptor[volumeEscapes:], []byte("%/")):
			joliet = descriptor
		case descriptor[0] == descriptorEnd && v.primary != nil:
			return joliet, nil
		}
	}
	return nil, damaged("its volume descriptors have no end")
}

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
