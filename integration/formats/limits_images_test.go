package formats

import (
	"bytes"
	"compress/zlib"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

const squashBlock = 8192

// squashTable cuts a table into stored metadata blocks.
func squashTable(content string) string {
	var table strings.Builder
	for block := range slices.Chunk([]byte(content), squashBlock) {
		table.WriteString(littleEndian(int64(len(block))|0x8000, 2) + string(block))
	}
	return table.String()
}

// squashPlace returns the block and the offset at which squashTable puts a byte.
func squashPlace(at int) (block, offset int64) {
	return int64(at / squashBlock * (squashBlock + 2)), int64(at % squashBlock)
}

// squashImage has two tables as given, and the root's inode first.
func squashImage(inodeTable, directoryTable string) string {
	const inodes, gzip, blockLog = 96, 1, 17
	directories := int64(inodes + len(inodeTable))
	owners := directories + int64(len(directoryTable))
	return "hsqs" + littleEndian(1, 4, 0, 4, 1<<blockLog, 4, 0, 4, gzip, 2, blockLog, 2, 0, 2, 1, 2, 4, 2, 0, 2,
		0, 8, owners+14, 8, owners+6, 8, -1, 8, inodes, 8, directories, 8, -1, 8, -1, 8) +
		inodeTable + directoryTable + squashTable("\x00\x00\x00\x00") + littleEndian(owners, 8)
}

func squashInode(kind int64, fields ...int64) string {
	return littleEndian(kind, 2, 0o755, 2, 0, 4, 0, 4, 1, 4) + littleEndian(fields...)
}

const squashDirSize = 40

// squashDir returns the inode of a directory whose listing lies at that byte of its table.
func squashDir(at, size int) string {
	block, offset := squashPlace(at)
	return squashInode(8, 2, 4, int64(size)+3, 4, block, 4, 1, 4, 0, 2, offset, 2, -1, 4)
}

// squashListing names the inode at that byte of its table.
func squashListing(name string, inode int) string {
	block, offset := squashPlace(inode)
	return littleEndian(0, 4, block, 4, 1, 4, offset, 2, 0, 2, 1, 2, int64(len(name)-1), 2) + name
}

// squashHolding returns an image whose root lists one inode.
func squashHolding(name, inode string) string {
	listing := squashListing(name, squashDirSize)
	return squashImage(squashTable(squashDir(0, len(listing))+inode), squashTable(listing))
}

// squashNest returns an image of directories, each in the one before. The last holds the root.
func squashNest(name string, depth int) string {
	var inodes, listings strings.Builder
	for i := range depth {
		listing := squashListing(name, (i+1)%depth*squashDirSize)
		inodes.WriteString(squashDir(listings.Len(), len(listing)))
		listings.WriteString(listing)
	}
	return squashImage(squashTable(inodes.String()), squashTable(listings.String()))
}

func patched(data string, at int, patch string) string {
	return data[:at] + patch + data[at+len(patch):]
}

func squashfsRefusals(t *testing.T) []refusal {
	var bomb bytes.Buffer
	w := zlib.NewWriter(&bomb)
	_, err := w.Write(make([]byte, 4<<20))
	testenv.Check(t, errors.Join(err, w.Close()))
	empty := squashDir(0, 0)
	image := func(name, command, data, cause string) refusal {
		return alone(name, command, "image.sqfs", input{data: data}, cause)
	}
	return []refusal{
		image("cycle", inspectFile, squashNest("d", 2), "directory cycle"),
		image("depth", inspectFile, squashNest("d", 2050), "nested more than 2048 deep"),
		image("path", inspectFile, squashNest(strings.Repeat("d", 256), 300), "limit of 65536"),
		image("length", inspectFile, patched(squashHolding("a", empty), 40, littleEndian(1<<60, 8)), "truncated"),
		image("block size", inspectFile, patched(squashHolding("a", empty), 12, littleEndian(1<<30, 4)), "block size"),
		image("fragment count", inspectFile, patched(squashHolding("a", empty), 16, littleEndian(-1, 4)), "fragment table lies outside"),
		image("bomb", inspectFile, squashImage(littleEndian(int64(bomb.Len()), 2)+bomb.String(), ""), "damaged compressed block"),
		image("name", inspectFile, squashHolding(strings.Repeat("n", 257), empty), "limit of 256"),
		image("directory size", inspectFile, squashHolding("a", squashDir(0, 1<<31-1)), "limit of 134217728"),
		image("link", inspectFile, squashHolding("a", squashInode(3, 1, 4, -1, 4)), "limit of 4096"),
		image("file size", inspectFile, squashHolding("a", squashInode(9, 96, 8, 1<<60, 8, 0, 8, 1, 4, -1, 4, 0, 4, -1, 4)), "limit of 67108864 blocks"),
		{"cycle on a mirror", syncDir, listedImage(squashNest("d", 2)), "repo-1", "directory cycle"},
		{"cycle in a mount", mountFile, inputs{"nest.sqfs": {data: squashNest("d", 2)}}, "/nest.sqfs", "directory cycle"},
	}
}

const isoSector = 2048

// isoRecord describes an extent. Its name has an odd length, or else needs padding.
func isoRecord(name string, sector, size, flags int64, systemUse string) string {
	body := littleEndian(0, 1, sector, 8, size, 8, 0, 7, flags, 1, 0, 2, 1, 4, int64(len(name)), 1) + name + systemUse
	return littleEndian(int64(len(body)+1), 1) + body
}

// isoContinuation points to a whole sector.
func isoContinuation(sector int64) string {
	return "CE\x1c\x01" + littleEndian(sector, 8, 0, 8, isoSector, 8)
}

// isoSectors packs records or system use entries so that none crosses a sector's end.
func isoSectors(items ...string) string {
	var data []byte
	pad := func() { data = append(data, make([]byte, -len(data)&(isoSector-1))...) }
	for _, item := range items {
		if len(data)%isoSector+len(item) > isoSector {
			pad()
		}
		data = append(data, item...)
	}
	pad()
	return string(data)
}

func isoRefusals(t *testing.T) []refusal {
	const directory, rootLocation = 2, 16*isoSector + 158
	path := filepath.Join(t.TempDir(), "image.iso")
	testenv.Run(t, "xorriso", "-padding", "0", "-compliance", "no_emul_toc", "-outdev", path, "-map", WriteTree(t, Files{"a": ""}), "/")
	base := string(testenv.ReadFile(t, path))
	// Each image is that one, then other sectors from first on, then a new root.
	first := int64(len(base) / isoSector)
	image := func(name, other, cause string, records ...string) refusal {
		root := first + int64(len(other)/isoSector)
		listing := func(size int) string {
			return isoSectors(append([]string{isoRecord("\x00", root, int64(size), directory, "SP\x07\x01\xbe\xef\x00")}, records...)...)
		}
		data := patched(base, rootLocation, littleEndian(root, 4)) + other + listing(len(listing(0)))
		return alone(name, inspectFile, "image.iso", input{data: data}, cause)
	}
	many := func(n int64, record func(name string, i int64) string) (records []string) {
		for i, name := range strings.Fields(numbered(int(n), "%05d ")) {
			records = append(records, record(name, int64(i)))
		}
		return records
	}
	// continued is 30 linked sectors that are full of one entry.
	continued := func(entry string) string {
		return strings.Join(many(30, func(_ string, i int64) string {
			return isoSectors(strings.Repeat(entry, 2000/len(entry)) + strings.Repeat(isoContinuation(first+i+1), int(min(29-i, 1))))
		}), "")
	}
	sharing := many(10_000, func(name string, _ int64) string { return isoRecord(name, 0, 0, 0, isoContinuation(first)) })
	nest := many(2050, func(_ string, i int64) string { return isoSectors(isoRecord("D", first+i+1, isoSector, directory, "")) })
	overlapping := many(1000, func(name string, i int64) string { return isoRecord(name, first+i, (1000-i)*isoSector, directory, "") })
	huge := image("directory size", "", "limit of 67108864", isoRecord("D", first+1, 1<<30, directory, ""))
	huge.inputs[huge.file] = input{data: huge.inputs[huge.file].data, size: 2 << 30}
	return []refusal{
		image("cycle", "", "directory cycle", isoRecord("D", first, isoSector, directory, "")),
		image("depth", strings.Join(nest, ""), "nested more than 2048 deep", isoRecord("D", first, isoSector, directory, "")),
		image("length", "", "beyond its end", isoRecord("D", first, 1<<32-1, directory, "")),
		image("name", continued("NM\xfa\x01\x01"+strings.Repeat("n", 245)), "overlap", sharing...),
		image("link", continued("SL\xfa\x01\x01\x00\xf3"+strings.Repeat("t", 243)), "overlap", sharing...),
		image("shared continuations", continued("XX\x04\x01"), "overlap", sharing...),
		image("overlapping directories", string(make([]byte, 1000*isoSector)), "overlap", overlapping...),
		huge,
	}
}
