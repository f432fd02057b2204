package container

import (
	"fmt"
	"io"
	"slices"

	"github.com/deltafs/deltafs/snapshot/iso9660"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// Kind is what a file or a partition holds, in words that follow "it holds".
type Kind string

// The kinds that can be mounted.
const (
	SquashFS Kind = "a SquashFS"
	ISO9660  Kind = "an ISO 9660 filesystem"
)

const (
	unknown Kind = "no known filesystem"
	program Kind = "a program"
	udf     Kind = "a UDF filesystem"

	gzipStream  Kind = "an image that is compressed whole with gzip"
	xzStream    Kind = "an image that is compressed whole with xz"
	zstdStream  Kind = "an image that is compressed whole with zstd"
	bzip2Stream Kind = "an image that is compressed whole with bzip2"
	lz4Stream   Kind = "an image that is compressed whole with lz4"
	zipArchive  Kind = "a zip archive"
)

var packed = []Kind{gzipStream, xzStream, zstdStream, bzip2Stream, lz4Stream, zipArchive}

// marks are tried in order, after those of the kinds that can be mounted.
var marks = []struct {
	offset int64
	mark   string
	kind   Kind
}{
	{0, "\x7fELF", program},
	{0, "\x1f\x8b\x08", gzipStream},
	{0, "\xfd7zXZ\x00", xzStream},
	{0, "\x28\xb5\x2f\xfd", zstdStream},
	{0, "BZh", bzip2Stream},
	{0, "\x04\x22\x4d\x18", lz4Stream},
	{0, "PK\x03\x04", zipArchive},
	{0, "QFI\xfb", "a qcow2 disk"},
	{0, "LUKS\xba\xbe", "an encrypted LUKS volume"},
	{0, "XFSB", "an XFS filesystem"},
	{0, "DWARFS", "a DwarFS filesystem"},
	{0, "verity\x00\x00", "dm-verity hashes"},
	{54, "FAT1", "a FAT filesystem"},
	{82, "FAT32", "a FAT filesystem"},
	{1024, "\xe2\xe1\xf5\xe0", "an EROFS filesystem"},
	{1080, "\x53\xef", "an ext4 filesystem"},
	{16*2048 + 1, "BEA01", udf},
}

// kindAt names what starts at an offset. ISO 9660 leaves its first 32 KiB to others,
// so its mark counts for more than any there.
func (f *file) kindAt(start int64) Kind {
	switch {
	case f.has(start, squashfs.Magic):
		return SquashFS
	case f.isISO(start):
		return ISO9660
	case f.has(start+smallSector, gptMark):
		return unknown // The names of its partitions lie where others have their marks.
	}
	for _, m := range marks {
		if f.has(start+m.offset, m.mark) {
			return m.kind
		}
	}
	return unknown
}

func (f *file) isISO(start int64) bool {
	found, _ := iso9660.Detect(io.NewSectionReader(f, start, f.size-start), f.size-start) // f keeps the error.
	return found
}

// refusal says that subject holds this kind, and what to do instead.
func (k Kind) refusal(subject string) error {
	remedy := "download it, and mount it with the system's own tools"
	if slices.Contains(packed, k) {
		remedy = "follow an uncompressed copy, or unpack it and mount the result"
	}
	return fmt.Errorf("%s holds %s, and %w: %s", subject, k, ErrUnsupported, remedy)
}
