package iso9660

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	sectorSize      = 2048
	minBlockSize    = 512
	firstDescriptor = 16
	maxDescriptors  = 64

	descriptorPrimary       = 1
	descriptorSupplementary = 2
	descriptorEnd           = 255

	// Offsets in a volume descriptor.
	volumeBlocks    = 80
	volumeEscapes   = 88
	volumeBlockSize = 128
	volumeRoot      = 156

	// Magic lies at MagicOffset in every image, and so in each volume descriptor.
	Magic       = "CD001"
	MagicOffset = firstDescriptor*sectorSize + 1
)

var (
	le = binary.LittleEndian

	// ErrDamaged matches the errors that are the image's fault, and not its source's.
	ErrDamaged = errors.New("the ISO 9660 image is damaged")

	errBeyondEnd = damaged("the content lies beyond its end")
)

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// volume is the one directory hierarchy of an image that is served.
type volume struct {
	source io.ReaderAt
	size   int64
	// statedSize is the size that the image gives itself, padding included.
	statedSize int64
	blockSize  int64
	joliet     bool
	root       *record
	// sharesSystemUse says that records end in entries of the System Use Sharing
	// Protocol, which start after systemUseSkip bytes.
	sharesSystemUse bool
	systemUseSkip   int
}

func (v *volume) holds(extent byterange.Range) bool { return extent.Offset+extent.Length <= v.size }

func (v *volume) read(extent byterange.Range) ([]byte, error) {
	if !v.holds(extent) {
		return nil, errBeyondEnd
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

// readExtents reads from the concatenation of extents, under the contract of io.ReaderAt.
func (v *volume) readExtents(extents []byterange.Range, p []byte, off int64) (n int, err error) {
	for _, extent := range extents {
		if off < extent.Length && n < len(p) {
			part := p[n:][:min(int64(len(p)-n), extent.Length-off)]
			if err := v.readFull(part, extent.Offset+off); err != nil {
				return n, err
			}
			n += len(part)
		}
		off = max(0, off-extent.Length)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// open chooses the hierarchy: Rock Ridge, then Joliet, then the plain one. A hierarchy
// whose root is damaged is passed over.
func (v *volume) open() error {
	primary, joliet, err := v.readDescriptors()
	if err != nil {
		return err
	}
	v.blockSize = int64(le.Uint16(primary[volumeBlockSize:]))
	if v.blockSize < minBlockSize || sectorSize%v.blockSize != 0 {
		return damaged("its blocks cannot have %d bytes", v.blockSize)
	}
	v.statedSize = int64(le.Uint32(primary[volumeBlocks:])) * v.blockSize
	err = v.useHierarchy(primary)
	if joliet != nil && (errors.Is(err, ErrDamaged) || err == nil && !v.root.rockRidge.present) {
		if jolietErr := v.useHierarchy(joliet); !errors.Is(jolietErr, ErrDamaged) {
			return jolietErr
		}
	}
	return err
}

// useHierarchy reads the root that a descriptor names. After an error v is unchanged.
func (v *volume) useHierarchy(descriptor []byte) (err error) {
	next := *v
	next.joliet, next.sharesSystemUse, next.systemUseSkip = isJoliet(descriptor), false, 0
	offset := v.extentOf(descriptor[volumeRoot:]).Offset
	if next.root, err = next.dotRecord(offset); err != nil {
		return err
	}
	if skip, ok := sharingIndicator(next.root.systemUse); ok {
		next.sharesSystemUse = true
		if next.root, err = next.dotRecord(offset); err != nil {
			return err
		}
		next.systemUseSkip = skip // Not before, since it does not apply to that record.
	}
	*v = next
	return nil
}

// readDescriptors needs only the primary descriptor, so the list may end badly after it.
func (v *volume) readDescriptors() (primary, joliet []byte, err error) {
	for i := range int64(maxDescriptors) {
		descriptor, err := v.read(byterange.Range{Offset: (firstDescriptor + i) * sectorSize, Length: sectorSize})
		if err != nil && !errors.Is(err, ErrDamaged) {
			return nil, nil, err
		}
		if err != nil || !bytes.HasPrefix(descriptor[1:], []byte(Magic)) || descriptor[0] == descriptorEnd {
			break
		}
		if descriptor[0] == descriptorPrimary && primary == nil {
			primary = descriptor
		} else if isJoliet(descriptor) {
			joliet = descriptor
		}
	}
	if primary == nil {
		return nil, nil, damaged("it has no primary volume descriptor")
	}
	return primary, joliet, nil
}

func isJoliet(descriptor []byte) bool {
	return descriptor[0] == descriptorSupplementary && bytes.HasPrefix(descriptor[volumeEscapes:], []byte("%/"))
}
