package iso9660

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

var longName = strings.Repeat("n", 250)

func smallISO(t testing.TB) []byte {
	dir := t.TempDir()
	testenv.WriteFile(t, filepath.Join(dir, "first"), bytes.Repeat([]byte("1"), sectorSize))
	testenv.WriteFile(t, filepath.Join(dir, "other"), []byte("2"))
	testenv.WriteFile(t, filepath.Join(dir, "packed"), bytes.Repeat([]byte("text"), 20000))
	testenv.WriteFile(t, filepath.Join(dir, "sub", longName), []byte("3"))
	testenv.Check(t, os.Symlink("../first", filepath.Join(dir, "sub", "link")))
	return makeISO(t, dir, []string{"-compliance", "no_emul_toc"}, "-set_filter", "--zisofs", "/packed", "--")
}

// recordOf returns the part of an image that starts with the record of a plain name.
func recordOf(image []byte, name string) []byte {
	return image[bytes.Index(image, append([]byte{1, byte(len(name))}, name...))+2-recordName:]
}

// from returns the part of data that starts with text.
func from(data []byte, text string) []byte { return data[bytes.Index(data, []byte(text)):] }

func descriptor(image []byte, i int) []byte { return image[(firstDescriptor+i)*sectorSize:] }

// use reads a file, a link or a directory.
func use(r *Reader, path string) error {
	node, err := snapshot.Resolve(r, path)
	if err != nil {
		return err
	}
	attr, err := r.Stat(node)
	switch attr.Mode.Type() {
	case snapshot.TypeDir:
		_, err = r.ReadDir(node)
	case snapshot.TypeSymlink:
		_, err = r.Readlink(node)
	case snapshot.TypeRegular:
		_, err = content(r, node)
	}
	return err
}

func TestExtentsAreJoined(t *testing.T) {
	image := smallISO(t)
	recordOf(image, "FIRST.;1")[recordFlags] |= flagMoreExtents
	copy(recordOf(image, "OTHER.;1")[recordName:], "FIRST")
	r := open(t, image)
	got := make([]byte, 5)
	if n, err := r.ReadAt(resolve(t, r, "first"), got, sectorSize-2); string(got[:n]) != "112" || !errors.Is(err, io.EOF) {
		t.Errorf("got %q, %v", got[:n], err)
	}
}

func TestDamageToWhatIsNotNeededChangesNothing(t *testing.T) {
	good := smallISO(t)
	want, err := describe(open(t, good))
	testenv.Check(t, err)
	for name, damage := range map[string]func(image []byte){
		"volume dates":      func(image []byte) { clear(descriptor(image, 0)[813:881]) },
		"path tables":       func(image []byte) { copy(descriptor(image, 0)[132:156], bytes.Repeat([]byte{0xff}, 24)) },
		"no terminator":     func(image []byte) { clear(descriptor(image, 1)[:sectorSize]) },
		"missing padding":   func(image []byte) { le.PutUint32(descriptor(image, 0)[volumeBlocks:], 1<<20) },
		"root continuation": func(image []byte) { le.PutUint32(from(image, "CE\x1c\x01")[4:], 1<<30) },
		"Joliet's root": func(image []byte) {
			descriptor(image, 1)[0] = descriptorSupplementary
			copy(descriptor(image, 1)[volumeEscapes:], "%/E")
		},
	} {
		image := slices.Clone(good)
		damage(image)
		if got, err := describe(open(t, image)); err != nil || fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("%s: %d paths, %v", name, len(got), err)
		}
	}
}

func TestDamageFailsOnlyWhatNeedsIt(t *testing.T) {
	good := smallISO(t)
	for _, c := range []struct {
		path, cause string
		damage      func(image []byte)
	}{
		{"sub", "cycle", func(image []byte) {
			copy(recordOf(image, "SUB")[recordLocation:][:4], descriptor(image, 0)[volumeRoot+recordLocation:])
		}},
		{"sub", "beyond its end", func(image []byte) { le.PutUint32(recordOf(image, "SUB")[recordSize:], 1<<31) }},
		{".", "impossible length", func(image []byte) { recordOf(image, "SUB")[0] = 9 }},
		{"first", "beyond its end", func(image []byte) { le.PutUint32(recordOf(image, "FIRST.;1")[recordLocation:], 1<<31) }},
		{"first", "last extent", func(image []byte) { recordOf(image, "FIRST.;1")[recordFlags] |= flagMoreExtents }},
		{"first", "interleaved", func(image []byte) { copy(recordOf(image, "FIRST.;1")[recordInterleave:], "\x01\x01") }},
		{"sub/link", "overruns", func(image []byte) { from(image, "\x00\x05first")[1] = 99 }},
		{"sub/link", "garbled", func(image []byte) { from(image, "\x00\x05first")[3] = 0 }},
		{"sub/link", "missing", func(image []byte) { from(recordOf(image, "LINK.;1"), "SL")[2] = 0 }},
		{"sub/NNNNNNNNNNNNNNNNNNNNNNNNNNNNNN", "CE entry", func(image []byte) { le.PutUint32(from(from(image, "NNNN"), "CE\x1c\x01")[20:], 1<<31) }},
		{"packed", "block 0", func(image []byte) { from(image, "\x37\xe4\x53\x96")[40]++ }},
		{"packed", "block 0", func(image []byte) { le.PutUint32(from(image, "\x37\xe4\x53\x96")[20:], 1<<31) }},
		{"packed", "2^40", func(image []byte) { from(image, "ZF\x10\x01")[7] = 40 }},
		{"packed", `compressor "XZ"`, func(image []byte) { copy(from(image, "ZF\x10\x01")[4:], "XZ") }},
	} {
		image := slices.Clone(good)
		c.damage(image)
		r := open(t, image)
		if err := use(r, c.path); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%s, %s: got %v", c.path, c.cause, err)
		}
		for _, path := range []string{"other", filepath.Dir(c.path)} {
			if err := use(r, path); err != nil && path != c.path {
				t.Errorf("%s, %s: %s fails too: %v", c.path, c.cause, path, err)
			}
		}
	}
}

func TestNoFileIsLostForItsName(t *testing.T) {
	good := smallISO(t)
	for want, damage := range map[string]func(image []byte){
		"OTHER":   func(image []byte) { copy(from(image, "other"), "../et") },
		"first;2": func(image []byte) { copy(from(image, "other"), "first") },
		".._ET": func(image []byte) {
			copy(from(image, "other"), "../et")
			copy(from(image, "OTHER"), "../ET")
		},
	} {
		image := slices.Clone(good)
		damage(image)
		r := open(t, image)
		if data, err := content(r, resolve(t, r, want)); string(data) != "2" {
			t.Errorf("%s holds %q, %v", want, data, err)
		}
	}
}

func TestContinuationThatNamesItselfIsReadOnce(t *testing.T) {
	image := smallISO(t)
	entry := from(from(image, "NNNN"), "CE\x1c\x01")[:28]
	length := le.Uint32(entry[20:])
	le.PutUint32(entry[20:], length+uint32(len(entry)))
	copy(image[le.Uint32(entry[4:])*sectorSize+le.Uint32(entry[12:])+length:], entry)
	testenv.Check(t, use(open(t, image), "sub/"+longName))
}

func TestTruncatedImageIsRefused(t *testing.T) {
	image := smallISO(t)
	for _, size := range []int{bytes.Index(image, []byte("11111")), bytes.Index(image, []byte("FIRST")), 17 * sectorSize} {
		if _, err := Open(bytes.NewReader(image[:size]), int64(size)); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "truncated") {
			t.Errorf("cut at %d: got %v", size, err)
		}
	}
}

// flakySource fails the reads that start at one offset.
type flakySource struct {
	io.ReaderAt
	failAt int64
}

func (s *flakySource) ReadAt(p []byte, off int64) (int, error) {
	if off == s.failAt {
		return 0, os.ErrDeadlineExceeded
	}
	return s.ReaderAt.ReadAt(p, off)
}

func TestFailureOfTheSourceIsNotTakenForDamage(t *testing.T) {
	image := smallISO(t)
	entry := from(from(image, "NNNN"), "CE\x1c\x01")
	failAt := int64(le.Uint32(entry[4:])*sectorSize + le.Uint32(entry[12:]))
	source := &flakySource{bytes.NewReader(image), failAt}
	r, err := Open(source, int64(len(image)))
	testenv.Check(t, err)
	if err := use(r, "sub"); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	source.failAt = -1
	testenv.Check(t, use(r, "sub/"+longName))

	// A process that takes over a mount must search for a node that it inherits.
	node, err := snapshot.Resolve(r, "sub/"+longName)
	testenv.Check(t, err)
	successor, err := Open(source, int64(len(image)))
	testenv.Check(t, err)
	source.failAt = failAt
	if _, err := successor.Stat(node); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

// FuzzRead patches a real image, since random bytes would not get past its descriptors.
func FuzzRead(f *testing.F) {
	good := smallISO(f)
	f.Add(uint16(2*sectorSize), []byte{0xff})
	f.Add(uint16(2*sectorSize+300), []byte("SL\x08\x01\x00\x08\x00"))
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		image := slices.Clone(good)
		records := descriptor(image, 0)
		copy(records[int(at)%len(records):], patch)
		r, err := Open(bytes.NewReader(image), int64(len(image)))
		if err != nil {
			return
		}
		lines, _ := describe(r)
		for path := range lines {
			if !filepath.IsLocal(path) {
				t.Errorf("%q leaves the tree", path)
			}
		}
	})
}
