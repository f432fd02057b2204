package patchfile

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"hash/maphash"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/internal/testenv"
)

func section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

// vector is a delta with the images before and after it.
type vector struct{ old, delta, want []byte }

var images = testenv.Fixture{Make: func(t testing.TB, dir string) {
	for _, flags := range []string{"-comp lz4", "-comp lz4 -Xhc", "-comp lzo -Xcompression-level 4"} {
		testenv.WriteFile(t, filepath.Join(dir, flags, "old"), mksquashfs(t, 0, flags))
		testenv.WriteFile(t, filepath.Join(dir, flags, "new"), mksquashfs(t, 3, flags))
	}
}}

// xdeltaVector makes a delta as the reference tool does: with "xdelta3 -9 -S djw", between
// two files that are expanded by the specification. If stated is not zero, the delta
// claims that compression for the new image.
func xdeltaVector(t testing.TB, flags string, stated Compression) vector {
	t.Helper()
	v, dir, seed := vector{}, images.Path(t, flags), maphash.MakeSeed()
	v.old, v.want = testenv.ReadFile(t, filepath.Join(dir, "old")), testenv.ReadFile(t, filepath.Join(dir, "new"))
	from, err := survey(t.Context(), section(v.old), seed)
	testenv.Check(t, err)
	to, err := survey(t.Context(), section(v.want), seed)
	testenv.Check(t, err)
	expandTo := func(name string, image []byte, list blockList) (header, entries []byte) {
		expanded, plain := slices.Clone(image), make([]byte, maxBlockSize)
		for _, b := range list.blocks {
			n, err := blockcodec.Decode(from.kind, plain, image[b.offset:][:b.size])
			testenv.Check(t, err)
			clear(expanded[b.offset:][:b.size])
			expanded = append(expanded, plain[:n]...)
			entries, _ = binary.Append(entries, binary.BigEndian, []uint32{b.offset, b.size, uint32(n)})
		}
		header, _ = binary.Append(nil, binary.BigEndian, []uint32{0x5371ceb4, 0, uint32(list.compression), uint32(len(list.blocks))})
		testenv.WriteFile(t, filepath.Join(dir, name), slices.Concat(expanded, entries, header))
		return header, entries
	}
	to.compression = cmp.Or(stated, to.compression)
	oldList, oldErr := from.without(t.Context(), to)
	newList, newErr := to.without(t.Context(), from)
	testenv.Check(t, errors.Join(oldErr, newErr))
	header, entries := expandTo("source", v.old, oldList)
	expandTo("target", v.want, newList)
	stream := testenv.Run(t, "xdelta3", "-e", "-9", "-S", "djw", "-c", "-s", filepath.Join(dir, "source"), filepath.Join(dir, "target"))
	v.delta = slices.Concat(header, entries, []byte(stream))
	return v
}

func lz4Vector(t testing.TB) vector { return xdeltaVector(t, "-comp lz4", 0) }

func lzoVector(t testing.TB) vector {
	needLZO(t)
	return xdeltaVector(t, "-comp lzo -Xcompression-level 4", 0)
}

func needLZO(t testing.TB) {
	if blockcodec.Defaults(blockcodec.LZO, 128<<10).Available() != nil {
		testenv.Missing(t, "liblzo2")
	}
}

func apply(t testing.TB, old, delta []byte) ([]byte, Result, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "new")
	testenv.WriteFile(t, path, []byte("earlier content"))
	out, err := os.OpenFile(path, os.O_WRONLY, 0)
	testenv.Check(t, err)
	defer out.Close()
	result, err := Apply(t.Context(), out, section(old), section(delta))
	return testenv.ReadFile(t, path), result, err
}

func (v vector) check(t testing.TB) Result {
	t.Helper()
	got, result, err := apply(t, v.old, v.delta)
	testenv.Check(t, err)
	testenv.Check(t, result.Incomplete())
	if !bytes.Equal(got, v.want) || result.Size != int64(len(v.want)) {
		t.Fatalf("the result of %d bytes is not the new image of %d", len(got), len(v.want))
	}
	return result
}

func TestDeltasOfXdelta3GiveTheirTargets(t *testing.T) {
	lz4Vector(t).check(t)
	lzoVector(t).check(t)
	xdeltaVector(t, "-comp lz4 -Xhc", 0).check(t)
}

func TestBlocksOfAnotherLibraryAreReported(t *testing.T) {
	xdeltaVector(t, "-comp lz4 -Xhc", compressionLZ4).checkReportsBlocks(t)
}

func (v vector) checkReportsBlocks(t *testing.T) {
	got, result, err := apply(t, v.old, v.delta)
	testenv.Check(t, err)
	if result.Incomplete() == nil {
		t.Error("no block is missing")
	}
	for _, r := range slices.Concat(result.Missing, result.Recompressed) {
		copy(got[r.Offset:][:r.Length], v.want[r.Offset:])
	}
	if !bytes.Equal(got, v.want) {
		t.Error("the image differs outside the reported ranges")
	}
}

func TestOptimizeFlagOfTheWrittenSpecification(t *testing.T) {
	if spec, tool := Compression(0x01000104).candidates(), Compression(0x01000014).candidates(); !slices.Equal(spec, tool) || !spec[0].Optimize {
		t.Errorf("got %+v and %+v", spec, tool)
	}
}

func TestBadDeltasNameTheCause(t *testing.T) {
	v := lz4Vector(t)
	withWord := func(offset int, word uint32) []byte {
		delta := slices.Clone(v.delta)
		binary.BigEndian.PutUint32(delta[offset:], word)
		return delta
	}
	for _, c := range []struct {
		old, delta []byte
		cause      string
	}{
		{v.old, nil, "truncated"},
		{v.old, v.delta[:40], "truncated"},
		{v.old, v.delta[:len(v.delta)-1], "truncated"},
		{v.old, v.old, "magic"},
		{v.old, withWord(4, 1), "flags"},
		{v.old, withWord(8, 0x0100000a), "compression"},
		{v.old, withWord(12, 1<<31), "limit"},
		{v.old, withWord(headerSize, 1<<31), "out of order"},
		{v.old, withWord(headerSize+8, 1<<31), "impossible size"},
		{v.old[:1000], v.delta, "another image"},
		{make([]byte, len(v.old)), v.delta, "another image"},
	} {
		if _, _, err := apply(t, c.old, c.delta); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("got %v, want %q", err, c.cause)
		}
	}
}

func TestApplyStopsWhenCancelled(t *testing.T) {
	v := lz4Vector(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Apply(ctx, discard{}, section(v.old), section(v.delta)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestDescribe(t *testing.T) {
	info, err := Describe(section(lzoVector(t).delta))
	testenv.Check(t, err)
	if info.Compression.String() != "lzo level 4, optimized" || info.Stream.Secondary.String() != "djw" || info.OldBlocks == 0 {
		t.Errorf("got %+v", info)
	}
}

func TestSmallCacheGivesTheSameView(t *testing.T) {
	v := lzoVector(t)
	d, err := openDelta(section(v.delta))
	testenv.Check(t, err)
	view := expand(section(v.old), d.old, applyCacheSize)
	whole := make([]byte, view.size())
	testenv.Check(t, readAt(view, whole, 0))

	view = expand(section(v.old), d.old, 0)
	random, got := rand.New(rand.NewPCG(1, 1)), make([]byte, 20_000)
	for range 300 {
		offset := random.IntN(len(whole) - len(got))
		testenv.Check(t, readAt(view, got, int64(offset)))
		if !bytes.Equal(got, whole[offset:][:len(got)]) {
			t.Fatalf("wrong bytes at %d", offset)
		}
	}
}

type discard struct{}

func (discard) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
func (discard) Truncate(int64) error                   { return nil }

func FuzzApply(f *testing.F) {
	v := lz4Vector(f)
	f.Add(v.delta)
	// One window that adds an image of four bytes, its only block and the trailer.
	list := blockList{compressionLZ4, []block{{0, 4, 3}}}
	target := list.appendHeader(list.appendEntries([]byte("\x00\x00\x00\x00abc")))
	size := byte(len(target))
	f.Add(slices.Concat(blockList{compression: compressionLZ4}.appendHeader(nil),
		[]byte{0xd6, 0xc3, 0xc4, 0, 0, 0, size + 7, size, 0, size, 2, 0}, target, []byte{1, size}))
	f.Fuzz(func(t *testing.T, delta []byte) {
		result, err := Apply(t.Context(), discard{}, section(v.old), section(delta))
		for _, r := range slices.Concat(result.Missing, result.Recompressed) {
			if err == nil && r.Offset+r.Length > result.Size {
				t.Fatalf("%+v lies outside the image of %d bytes", r, result.Size)
			}
		}
	})
}

func TestRingEvictsOnlyTheBlocksThatItOverwrites(t *testing.T) {
	ring := blockRing{memory: make([]byte, 100), held: map[int][]byte{}}
	random := rand.New(rand.NewPCG(1, 1))
	for block := range 200 {
		data := ring.claim(block, 1+random.IntN(30))
		copy(data, bytes.Repeat([]byte{byte(block)}, len(data)))
		ring.held[block] = data
		for held, data := range ring.held {
			if bytes.Count(data, []byte{byte(held)}) != len(data) {
				t.Fatalf("block %d overwrote block %d, which is still held", block, held)
			}
		}
		if block > 0 && ring.held[block-1] == nil {
			t.Fatalf("block %d evicted the one before it", block)
		}
	}
}
