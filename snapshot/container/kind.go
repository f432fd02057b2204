package container

import (
	"fmt"
	"strings"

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
	unknown    Kind = "no known filesystem"
	program    Kind = "a program"
	zipArchive Kind = "a zip archive"
	// compressed is followed by the name of a compressor.
	compressed = "an image that is compressed whole with "
)

// marks are tried in order. ISO 9660 leaves its first 32 KiB to others, so its mark counts
// for more than any there.
var marks = []struct {
	offset int64
	mark   string
	kind   Kind
}{
	{0, squashfs.Magic, SquashFS},
	{iso9660.MagicOffset, iso9660.Magic, ISO9660},
	{smallSector, gptMark, unknown}, // The names of its partitions lie where others have their marks.
	{0, "\x7fELF", program},
	{0, "\x1f\x8b\x08", compressed + "gzip"},
	{0, "\xfd7zXZ\x00", compressed + "xz"},
	{0, "\x28\xb5\x2f\xfd", compressed + "zstd"},
	{0, "BZh", compressed + "bzip2"},
	{0, "\x04\x22\x4d\x18", compressed + "lz4"},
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
	{iso9660.MagicOffset, "BEA01", "a UDF filesystem"},
}

// kindAt names what starts at an offset.
func (f *file) kindAt(start int64) Kind {
	for _, m := range marks {
		if f.has(start+m.offset, m.mark) {
			return m.kind
		}
	}
	return unknown
}

// refusal says that subject holds this kind, and what to do instead.
func (k Kind) refusal(subject string) error {
	remedy := "download it, and mount it with the system's own tools"
	if k == zipArchive || strings.HasPrefix(string(k), compressed) {
		remedy = "follow an uncompressed copy, or unpack it and mount the result"
	}
	return fmt.Errorf("%s holds %s, and %w: %s", subject, k, ErrUnsupported, remedy)
}
