package iso9660

import (
	"bytes"
	"errors"
	"fmt"
	"io"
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
