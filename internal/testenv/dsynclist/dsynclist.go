// Package dsynclist writes dsync lists for tests. It follows the format's description,
// and uses none of the project's own code for it.
package dsynclist

import (
	"crypto/md5"
	"encoding/binary"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/crypto/md4" //nolint:staticcheck // The format prescribes it.

	"github.com/deltafs/deltafs/internal/testenv"
)

// Style chooses among the ways to write a list. The zero value is dsync-flist's default.
type Style struct {
	MD5, Modes, Owners bool
	// BlockSize, if not zero, adds block checksums.
	BlockSize int
	// DepthFirst puts the blocks of subdirectories before that of their parent.
	DepthFirst bool
	// AsSpecified follows the written specification wherever dsync-flist departs from it:
	// in byte order, version, the owner bit of links, the order of checksums, directory
	// ends, hard links and devices.
	AsSpecified bool
	// Epoch is the time of the list.
	Epoch int64
}

const (
	tagDirMarker, tagDirStart, tagDirEnd, tagFile, tagSymlink, tagDevice, tagDirEntry = 1, 2, 3, 4, 5, 6, 7
	tagUserMap, tagGroupMap, tagHardLink, tagTrailer, tagChecksums, tagChecksumsEnd   = 9, 10, 11, 12, 13, 15
)

type writer struct {
	Style
	t     testing.TB
	root  string
	order binary.AppendByteOrder
	data  []byte
	// users and groups are the ids that have been mapped, in order.
	users, groups []uint32
}

// List describes a directory, leaving out any dsync.list in it.
func (s Style) List(t testing.TB, root string) []byte {
	t.Helper()
	w := &writer{Style: s, t: t, root: root, order: binary.LittleEndian}
	if s.AsSpecified {
		w.order = binary.BigEndian
	}
	w.header()
	w.directory("")
	return w.order.AppendUint32(append(w.data, tagTrailer), 0x0ba87e79)
}

// Write puts the list of a directory in it, and changes no time that the list holds.
func (s Style) Write(t testing.TB, root string) {
	t.Helper()
	info, err := os.Stat(root)
	testenv.Check(t, err)
	testenv.WriteFile(t, filepath.Join(root, "dsync.list"), s.List(t, root))
	testenv.Check(t, os.Chtimes(root, info.ModTime(), info.ModTime()))
}

func (w *writer) header() {
	bit := func(value uint32, set bool) uint32 {
		if set {
			return value
		}
		return 0
	}
	flags, minor, linkOwner := make([]uint32, 15), uint16(1), bit(2, w.Owners)
	if w.AsSpecified {
		flags, minor, linkOwner = flags[:12], 0, bit(1, w.Owners)
	}
	flags[tagDirEntry] = bit(1, w.Modes) | bit(2, w.Owners)
	flags[tagFile] = flags[tagDirEntry] | bit(4, w.MD5)
	flags[tagHardLink], flags[tagSymlink], flags[tagDevice] = flags[tagFile], linkOwner, linkOwner
	flags[tagUserMap], flags[tagGroupMap] = 1, 1
	w.data = w.order.AppendUint16(w.order.AppendUint16(w.order.AppendUint32([]byte{0}, 0x097e78ab), 0), minor)
	w.data = append(binary.AppendUvarint(w.data, uint64(w.Epoch)), byte(len(flags)))
	for _, f := range flags {
		w.data = w.order.AppendUint32(w.data, f)
	}
}

func (w *writer) number(n uint64) { w.data = binary.AppendUvarint(w.data, n) }

func (w *writer) text(s string) {
	w.number(uint64(len(s)))
	w.data = append(w.data, s...)
}

func (w *writer) stat(name string) *syscall.Stat_t {
	var stat syscall.Stat_t
	testenv.Check(w.t, syscall.Lstat(filepath.Join(w.root, name), &stat))
	return &stat
}

func (w *writer) start(tag byte, stat *syscall.Stat_t) {
	seconds, _ := stat.Mtim.Unix()
	w.data = w.order.AppendUint32(append(w.data, tag), uint32(seconds-w.Epoch))
}

// directory writes the blocks at and below a path, which is empty or ends in a slash.
func (w *writer) directory(dir string) {
	entries, err := os.ReadDir(filepath.Join(w.root, dir))
	testenv.Check(w.t, err)
	slices.Reverse(entries) // A list is in no order.
	below := func() {
		for _, entry := range entries {
			if entry.IsDir() {
				w.directory(dir + entry.Name() + "/")
			}
		}
	}
	if w.DepthFirst {
		w.start(tagDirMarker, w.stat(dir))
		w.text(dir)
		below()
	}
	w.start(tagDirStart, w.stat(dir))
	w.text(dir)
	for _, entry := range entries {
		if dir+entry.Name() != "dsync.list" {
			w.entry(dir+entry.Name(), entry.Type())
		}
	}
	if w.AsSpecified {
		w.data = append(w.data, tagDirEnd)
	}
	if !w.DepthFirst {
		below()
	}
}

// mapID gives an id a number in the list, under a name that no system has.
func (w *writer) mapID(tag byte, known *[]uint32, id uint32) {
	if w.Owners && !slices.Contains(*known, id) {
		w.data = append(w.data, tag)
		w.number(uint64(len(*known)))
		w.number(uint64(id))
		w.text("no such name")
		*known = append(*known, id)
	}
}

func (w *writer) attributes(stat *syscall.Stat_t, hasMode bool, modeMask uint32) {
	if hasMode {
		w.data = w.order.AppendUint16(w.data, uint16(stat.Mode&modeMask))
	}
	if w.Owners {
		w.number(uint64(slices.Index(w.users, stat.Uid)))
		w.number(uint64(slices.Index(w.groups, stat.Gid)))
	}
}

func (w *writer) entry(name string, kind fs.FileMode) {
	stat := w.stat(name)
	w.mapID(tagUserMap, &w.users, stat.Uid)
	w.mapID(tagGroupMap, &w.groups, stat.Gid)
	switch kind {
	case 0:
		w.file(name, stat)
	case fs.ModeDir:
		w.start(tagDirEntry, stat)
		w.attributes(stat, w.Modes, 0o7777)
		w.text(path.Base(name))
	case fs.ModeSymlink:
		target, err := os.Readlink(filepath.Join(w.root, name))
		testenv.Check(w.t, err)
		w.start(tagSymlink, stat)
		w.attributes(stat, false, 0)
		w.text(path.Base(name))
		w.data = append(w.data, 0)
		w.text(target)
	default:
		modeMask := uint32(0o7777)
		if w.AsSpecified {
			modeMask |= syscall.S_IFMT
		}
		w.start(tagDevice, stat)
		w.attributes(stat, true, modeMask)
		w.number(stat.Rdev)
		w.text(path.Base(name))
	}
}

func (w *writer) file(name string, stat *syscall.Stat_t) {
	content := testenv.ReadFile(w.t, filepath.Join(w.root, name))
	hasBlocks := w.BlockSize > 0 && len(content) > 1
	if hasBlocks && w.AsSpecified {
		w.checksums(content)
	}
	if w.AsSpecified && stat.Nlink > 1 {
		w.start(tagHardLink, stat)
		w.number(stat.Ino)
	} else {
		w.start(tagFile, stat)
	}
	w.attributes(stat, w.Modes, 0o7777)
	w.text(path.Base(name))
	w.number(uint64(len(content)))
	if sum := md5.Sum(content); w.MD5 {
		w.data = append(w.data, sum[:]...)
	}
	if hasBlocks && w.AsSpecified {
		w.data = append(w.data, tagChecksumsEnd)
	} else if hasBlocks {
		w.checksums(content)
	}
}

func (w *writer) checksums(content []byte) {
	w.data = append(w.data, tagChecksums)
	w.number(uint64(w.BlockSize))
	w.number(uint64(len(content)))
	for block := range slices.Chunk(content, w.BlockSize) {
		var a, b uint16
		for _, c := range block {
			a += uint16(c)
			b += a
		}
		if len(block) < w.BlockSize {
			b, a = 0xdead, 0xbeef
		}
		strong := md4.New()
		strong.Write(block)
		w.data = strong.Sum(binary.BigEndian.AppendUint32(w.data, uint32(b)<<16|uint32(a)))
	}
}
