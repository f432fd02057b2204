package squashfs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

const uncompressed = "-noI -noD -noF -noX"

func TestReadsAsTheKernelDoes(t *testing.T) {
	dir := oddTree(t)
	for _, options := range []string{
		"-comp gzip", "-comp gzip -Xcompression-level 3 -Xwindow-size 12 -Xstrategy default,filtered,fixed",
		"-comp lzo", "-comp lzo -Xcompression-level 4 -b 4K -always-use-fragments", "-comp lzo -Xalgorithm lzo1x_1_15 -no-fragments",
		"-comp lz4 -b 1M -no-exports -no-xattrs -no-duplicates", "-comp lz4 -Xhc -no-sparse",
		"-comp xz", "-comp xz -Xbcj x86 -Xdict-size 50%", "-comp zstd", "-comp zstd -Xcompression-level 3 -b 16K", uncompressed,
	} {
		t.Run(options, func(t *testing.T) {
			image := mksquashfs(t, dir, options)
			r := openImage(t, image)
			assertSameTree(t, openTree(t, testenv.LoopMount(t, image)), r)
			assertBlocksRecompress(t, r, testenv.ReadFile(t, image))
		})
	}
}

// assertBlocksRecompress checks that Blocks misses nothing, and that package codec
// makes each block again bit for bit.
func assertBlocksRecompress(t *testing.T, r *Reader, image []byte) {
	t.Helper()
	blocks, err := r.Blocks()
	testenv.Check(t, err)
	end := r.Header().DataStart
	for _, block := range blocks {
		settings, slack := r.Header().Compression, int64(0)
		if block.Kind > FragmentBlock {
			settings, slack = r.Header().MetadataCompression(), 2
		}
		if block.Kind == TableBlock {
			slack = 64 // An index.
		}
		if block.Offset > end+slack {
			t.Fatalf("nothing is listed from %d to %+v", end, block)
		}
		end = block.End()
		plain, err := r.Content(block)
		testenv.Check(t, err)
		if block.Compressed {
			plain, err = settings.Encode(nil, plain)
		}
		if err != nil || !bytes.Equal(plain, image[block.Offset:end]) {
			t.Fatalf("%+v comes out differently, as %d bytes: %v", block, len(plain), err)
		}
	}
}

func TestReadsWithGoDecodersAlone(t *testing.T) {
	t.Setenv(native.DisableVariable, "1")
	dir := oddTree(t)
	// Calls to one address make the x86 filter win.
	var code []byte
	for len(code) < 20_000 {
		code = le.AppendUint32(append(code, 0xe8), uint32(30_000-len(code)))
	}
	testenv.WriteFile(t, filepath.Join(dir, "program"), code)
	for _, name := range []string{"wide", "large copy", "large other", "noise"} {
		testenv.Check(t, os.RemoveAll(filepath.Join(dir, name)))
	}
	for _, options := range []string{"gzip", "lzo", "zstd", "lzma", "xz -Xbcj x86 -no-fragments"} {
		assertSameTree(t, openTree(t, dir), openImage(t, mksquashfs(t, dir, "-comp "+options)))
	}
}

func TestFileOver4GiBUnderParallelReaders(t *testing.T) {
	const size, stride = 4<<30 + 60<<20 + 3, 50<<20 + 12345
	dir := testenv.Tmpfs(t, 64<<20)
	file, err := os.Create(filepath.Join(dir, "huge"))
	testenv.Check(t, err)
	for off := int64(0); off < size; off += stride {
		_, err = file.WriteAt(fmt.Append(nil, off), off)
		testenv.Check(t, err)
	}
	testenv.Check(t, errors.Join(file.Truncate(size), file.Close()))
	r := openImage(t, mksquashfs(t, dir, "-comp lz4 -b 1M"))
	node := resolve(t, r, "huge")
	var group sync.WaitGroup
	for range 3 {
		group.Go(func() {
			for off := int64(0); off < size; off += stride {
				want := fmt.Append(nil, off, "\x00")
				got := make([]byte, len(want))
				if _, err := r.ReadAt(node, got, off); err != nil || !bytes.Equal(got, want) {
					t.Errorf("at %d: %q, %v", off, got, err)
				}
			}
		})
	}
	group.Wait()
	if n, err := r.ReadAt(node, make([]byte, 9), size-2); n != 2 || !errors.Is(err, io.EOF) {
		t.Errorf("at the end: %d, %v", n, err)
	}
	if attr, _ := r.Stat(node); attr.Size != size || attr.Sparse < 3<<30 || r.data.Bytes() > dataCacheBytes {
		t.Errorf("%+v, with %d bytes cached", attr, r.data.Bytes())
	}
}

func TestWarmCallsDoNotAllocate(t *testing.T) {
	r := openImage(t, mksquashfs(t, oddTree(t), "-comp lz4"))
	small, large, wide, p := resolve(t, r, "small"), resolve(t, r, "block"), resolve(t, r, "wide"), make([]byte, 50)
	match := r.Matcher(r, false)
	allocations := testing.AllocsPerRun(10, func() {
		_, _ = r.Stat(small)
		_, _ = r.Lookup(r.Root(), "small")
		_, _ = r.ReadAt(small, p, 0)
		_, _ = r.ReadAt(large, p, 0)
		match(small, small)
	})
	if listing := testing.AllocsPerRun(10, func() { _, _ = r.ReadDir(wide) }); allocations > 0 || listing > 10 {
		t.Errorf("%v allocations, and %v to list 600 names", allocations, listing)
	}
	for _, name := range []string{"", "0", "xx", "zz"} {
		if _, err := r.Lookup(wide, name); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func TestReadsOnDemandAndForgetsErrors(t *testing.T) {
	image := testenv.ReadFile(t, mksquashfs(t, oddTree(t), "-comp lz4"))
	offline := errors.New("offline")
	var failing atomic.Bool
	var read atomic.Int64
	r, err := Open(readerFunc(func(p []byte, off int64) (int, error) {
		if failing.Load() {
			return 0, offline
		}
		read.Add(int64(len(p)))
		return bytes.NewReader(image).ReadAt(p, off)
	}), int64(len(image)))
	testenv.Check(t, err)
	if read.Load() > metadataSize {
		t.Errorf("opening read %d bytes", read.Load())
	}
	node, p := resolve(t, r, "small"), make([]byte, 100)
	extents, err := r.Extents(node)
	testenv.Check(t, err)
	failing.Store(true)
	if _, err := r.ReadAt(node, p, 0); !errors.Is(err, offline) || errors.Is(err, ErrCorrupt) {
		t.Errorf("offline: %v", err)
	}
	failing.Store(false)
	read.Store(0)
	if _, err := r.ReadAt(node, p, 0); err != nil || !bytes.Equal(p, text(1, 100)) || read.Load() != extents[0].Length {
		t.Errorf("online again: %v, after reading %d bytes for %v", err, read.Load(), extents)
	}
}

func TestFilesReadInOrderAreDecompressedAhead(t *testing.T) {
	dir := t.TempDir()
	for i := range 40 {
		testenv.WriteFile(t, filepath.Join(dir, fmt.Sprint(100+i)), text(i, 3000)) // One to a fragment.
	}
	image := testenv.ReadFile(t, write(t, openTree(t, dir), Options{BlockSize: 4096}))
	for _, c := range []struct {
		source io.ReaderAt
		step   int
		ahead  bool
	}{{bytes.NewReader(image), 1, true}, {bytes.NewReader(image), 3, false}, {nothingHere{bytes.NewReader(image)}, 1, false}} {
		synctest.Test(t, func(t *testing.T) {
			r, err := Open(c.source, int64(len(image)))
			testenv.Check(t, err)
			for i := range 10 {
				_, err := r.ReadAt(resolve(t, r, fmt.Sprint(100+i*c.step)), make([]byte, 1), 0)
				testenv.Check(t, err)
				synctest.Wait()
			}
			if cached := r.data.Bytes() / 3000; (cached > 11) != c.ahead {
				t.Errorf("%T in steps of %d: %d fragments are cached after 10 were read", c.source, c.step, cached)
			}
			if ok := r.Matcher(r, false)(resolve(t, r, "139"), resolve(t, r, "139")); ok != r.has(0, 1) {
				t.Errorf("%T: a match is %v", c.source, ok)
			}
		})
	}
}

func TestLZOFragmentIsKeptFromItsSecondRead(t *testing.T) {
	dir := t.TempDir()
	// The first noise ends inside a run that is too long for a glance.
	contents := [][]byte{text(1, 1), text(2, 5000), text(3, 9000), noise(3000), noise(9000)[3000:], make([]byte, 9000)}
	for i, content := range contents {
		testenv.WriteFile(t, filepath.Join(dir, fmt.Sprint(i)), content)
	}
	image := mksquashfs(t, dir, "-comp lzo -no-sparse")
	for i, content := range contents {
		r, off := openImage(t, image), len(content)/3
		for read := range 2 {
			got := make([]byte, len(content)-off)
			_, err := r.ReadAt(resolve(t, r, fmt.Sprint(i)), got, int64(off))
			if kept := r.data.Bytes() > 0; err != nil || !bytes.Equal(got, content[off:]) || i < 2 && kept != (read == 1 || !blockcodec.CanDecodeStart(blockcodec.LZO)) {
				t.Errorf("file %d, read %d: kept is %v, or the bytes differ: %v", i, read, kept, err)
			}
		}
	}
}

type nothingHere struct{ io.ReaderAt }

func (nothingHere) Has(int64, int64) bool { return false }

func TestDiffUnpacksOnlyWhatIsStoredDifferently(t *testing.T) {
	dir := oddTree(t)
	before := openImage(t, mksquashfs(t, dir, "-comp lz4 -all-time 1"))
	retimed := openImage(t, mksquashfs(t, dir, "-comp lz4 -all-time 2"))
	testenv.Check(t, snapshot.Diff(before, retimed, func(change snapshot.Change) error { return fmt.Errorf("%v", change) }))
	if before.data.Bytes()+retimed.data.Bytes() > 0 {
		t.Error("content was unpacked")
	}
	testenv.WriteFile(t, filepath.Join(dir, "block"), text(30, 1<<17))
	testenv.WriteFile(t, filepath.Join(dir, "a/b/c/deep"), text(31, 5000))
	after := openImage(t, mksquashfs(t, dir, "-comp lz4"))
	match := before.Matcher(after, false)
	for name, same := range map[string]bool{"block": false, "a/b/c/deep": false, "large": true, "holes": true, "empty": true} {
		if match(resolve(t, before, name), resolve(t, after, name)) != same {
			t.Errorf("%s: want %v", name, same)
		}
	}
}

// seedImage is small and uncompressed, so that damage reaches the parsers.
func seedImage(t testing.TB) []byte {
	dir := oddTree(t)
	for _, name := range []string{"wide", "large", "large copy", "large other", "a/b/hard", "noise", "block", "holes", "long link"} {
		testenv.Check(t, os.RemoveAll(filepath.Join(dir, name)))
	}
	return testenv.ReadFile(t, mksquashfs(t, dir, uncompressed+" -b 4K -nopad"))
}

// readEverything returns the first error from all that a reader offers.
func readEverything(image []byte) error {
	r, err := Open(bytes.NewReader(image), int64(len(image)))
	if err != nil {
		return err
	}
	_, blocksErr := r.Blocks()
	_, treeErr := describe(r)
	return errors.Join(blocksErr, treeErr, snapshot.Walk(r, r.Root(), func(_ string, node snapshot.Node, _ snapshot.Attr) error {
		r.Matcher(r, false)(node, node)
		_, _ = r.Layout(node)
		_, _ = r.Extents(node)
		return nil
	}))
}

func TestDamageIsNamed(t *testing.T) {
	image := seedImage(t)
	testenv.Check(t, readEverything(image))
	rename := func(to string) []byte { return bytes.Replace(image, []byte("disk"), []byte(to), 1) }
	patch := func(at int, value byte) []byte { return slices.Replace(slices.Clone(image), at, at+1, value) }
	for want, damaged := range map[string][]byte{
		"not a SquashFS": []byte("<html>"), "truncated to 50 bytes": image[:50], "truncated to 5000 of": image[:5000],
		"version 3.0": patch(28, 3), "block size": patch(22, 30), "compressor 9": patch(20, 9), "fragment table": patch(19, 0xff),
		"not allowed": rename("d/.."), "out of order": rename("aaaa"),
	} {
		if err := readEverything(damaged); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	random, tables, refused := rand.New(rand.NewPCG(1, 1)), int(le.Uint64(image[64:])), 0
	for range 300 {
		if readEverything(patch(tables+random.IntN(1500), byte(random.Uint32()))) != nil {
			refused++
		}
	}
	if refused < 60 {
		t.Errorf("only %d of 300 damaged images were refused", refused)
	}
}

func FuzzReader(f *testing.F) {
	f.Add(seedImage(f))
	f.Fuzz(func(_ *testing.T, image []byte) { _ = readEverything(image) })
}
