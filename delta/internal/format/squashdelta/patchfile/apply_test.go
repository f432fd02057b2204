package patchfile

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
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

// vector is a reference delta with the images before and after it.
type vector struct{ old, delta, want []byte }

func readVector(t testing.TB, dir, old, delta, want string) vector {
	read := func(name string) []byte { return testenv.ReadFile(t, testenv.Vectors(t, "squashdelta", dir, name)) }
	return vector{read(old), read(delta), read(want)}
}

func upstreamVector(t testing.TB, compression string) vector {
	name := "01-sqfs-" + compression
	return readVector(t, "upstream", name+".in", name+".sqdelta", name+".out")
}

func dailyVector(t testing.TB, old, next string) vector {
	return readVector(t, "daily", "gentoo-"+old+".sqfs", "gentoo-"+old+"-"+next+".sqdelta", "gentoo-"+next+".sqfs")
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

func TestVectorsGiveTheirTargets(t *testing.T) {
	needLZO(t)
	for name, v := range map[string]vector{
		"lz4": upstreamVector(t, "lz4"), "lzo1": upstreamVector(t, "lzo1"), "lzo9": upstreamVector(t, "lzo9"),
		"day 2": dailyVector(t, "20261201", "20261202"), "day 3": dailyVector(t, "20261202", "20261203"),
	} {
		t.Run(name, func(t *testing.T) { v.check(t) })
	}
}

func TestBlocksOfAnotherLibraryAreReported(t *testing.T) {
	v := upstreamVector(t, "lz4hc")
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
	v := upstreamVector(t, "lz4")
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
	v := upstreamVector(t, "lz4")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Apply(ctx, discard{}, section(v.old), section(v.delta)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestDescribe(t *testing.T) {
	info, err := Describe(section(dailyVector(t, "20261201", "20261202").delta))
	testenv.Check(t, err)
	if info.Compression.String() != "lzo level 4, optimized" || info.Stream.Secondary.String() != "djw" || info.OldBlocks == 0 {
		t.Errorf("got %+v", info)
	}
}

func TestSmallCacheGivesTheSameView(t *testing.T) {
	v := dailyVector(t, "20261201", "20261202")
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
	v := upstreamVector(f, "lz4")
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
