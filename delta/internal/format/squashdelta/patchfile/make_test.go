package patchfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

func makeVector(t testing.TB, old, next []byte) vector {
	t.Helper()
	var delta bytes.Buffer
	testenv.Check(t, Make(t.Context(), &delta, section(old), section(next), t.TempDir()))
	return vector{old, delta.Bytes(), next}
}

// mksquashfs returns the image of a small tree in one of its versions.
func mksquashfs(t testing.TB, version int, flags string) []byte {
	t.Helper()
	tree, image := t.TempDir(), filepath.Join(t.TempDir(), "image")
	for i := version; i < 40; i++ {
		var text []byte
		for line := range 30 * i {
			text = fmt.Appendf(text, "DEPEND=dev-libs/p%d-%d\n", line*i%97, line%(i+1))
		}
		testenv.WriteFile(t, filepath.Join(tree, fmt.Sprint("file", i)), text)
	}
	testenv.Run(t, "mksquashfs", append([]string{tree, image, "-b", "16K", "-all-time", "1"}, strings.Fields(flags)...)...)
	return testenv.ReadFile(t, image)
}

// checkWithXdelta3 has xdelta3 decode the stream, as squashmerge does, and runs
// squashmerge itself where that is installed.
func (v vector) checkWithXdelta3(t *testing.T) {
	t.Helper()
	dir := t.TempDir()
	save := func(name string, r io.Reader) string {
		data, err := io.ReadAll(r)
		testenv.Check(t, err)
		testenv.WriteFile(t, filepath.Join(dir, name), data)
		return filepath.Join(dir, name)
	}
	d, err := openDelta(section(v.delta))
	testenv.Check(t, err)
	source := expand(section(v.old), d.old, applyCacheSize)
	list, err := d.readNewList(source)
	testenv.Check(t, err)
	decoded := filepath.Join(dir, "decoded")
	testenv.Run(t, "xdelta3", "-d", "-s", save("source", source.reader()), save("stream", d.stream()), decoded)
	testenv.Run(t, "cmp", decoded, save("target", expand(section(v.want), list, 0).reader()))
	if _, err := exec.LookPath("squashmerge"); err == nil {
		merged := filepath.Join(dir, "merged")
		testenv.Run(t, "squashmerge", save("old", section(v.old)), save("delta", section(v.delta)), merged)
		if !bytes.Equal(testenv.ReadFile(t, merged), v.want) {
			t.Error("squashmerge does not give the new image")
		}
	}
}

func TestXdelta3DecodesOurDeltas(t *testing.T) {
	theirs := lzoVector(t)
	makeVector(t, theirs.old, theirs.want).checkWithXdelta3(t)
}

func TestEveryExpandableSettingRoundTrips(t *testing.T) {
	needLZO(t)
	for _, flags := range [][2]string{
		{"-comp lz4", "-comp lz4"},
		{"-comp lz4 -Xhc", "-comp lz4 -Xhc"},
		{"-comp lzo", "-comp lzo -Xcompression-level 2"},
		{"-comp lz4", "-comp lzo"},
		{"-comp lzo -noI -noD -noF", "-comp lzo -noI -noD -noF"},
	} {
		t.Run(flags[0]+" to "+flags[1], func(t *testing.T) {
			makeVector(t, mksquashfs(t, 0, flags[0]), mksquashfs(t, 3, flags[1])).check(t)
		})
	}
}

// Some blocks have one length at both levels of LZ4HC, and other bytes.
func TestOldImageNeedNotShowTheLevelOfLZ4HC(t *testing.T) {
	const flags = "-comp lz4 -Xhc -no-fragments"
	makeVector(t, mksquashfs(t, 40, flags), mksquashfs(t, 0, flags)).check(t)
}

func TestEqualImagesNeedNoCompressing(t *testing.T) {
	image := mksquashfs(t, 0, "-comp lz4")
	v := makeVector(t, image, image)
	if result := v.check(t); len(result.Recompressed) > 0 || len(v.delta) > 100 {
		t.Errorf("a delta of %d bytes with %d blocks", len(v.delta), len(result.Recompressed))
	}
}

func TestOtherCompressorsGetNoDelta(t *testing.T) {
	old := mksquashfs(t, 0, "-comp lz4")
	for _, flags := range []string{"-comp xz", "-comp gzip", "-comp zstd", "-comp lzo -Xalgorithm lzo1x_1"} {
		if err := Make(t.Context(), io.Discard, section(old), section(mksquashfs(t, 0, flags)), ""); !errors.Is(err, ErrNotExpandable) {
			t.Errorf("%s gave %v", flags, err)
		}
	}
	if err := Make(t.Context(), io.Discard, section(make([]byte, 4096)), section(old), ""); !errors.Is(err, squashfs.ErrNotSquashFS) {
		t.Errorf("zeros gave %v", err)
	}
}

func TestOldBlocksAreReusedWithoutTheirLibrary(t *testing.T) {
	v := xdeltaVector(t, "-comp lz4 -Xhc", 0)
	d, err := openDelta(section(v.delta))
	testenv.Check(t, err)
	c := newCompressor(t.Context(), discard{}, section(v.old), d.old, d.old.compression)
	c.unavailable = errors.New("no library")
	view := expand(section(v.old), d.old, 0)
	result, err := c.run(t.Context(), io.NewSectionReader(view, view.starts[0], view.size()), d.old.blocks)
	if err != nil || len(result.Missing) > 0 {
		t.Errorf("missing %v: %v", result.Missing, err)
	}
	zeros := bytes.NewReader(make([]byte, maxBlockSize))
	result, err = c.run(t.Context(), zeros, d.old.blocks[:1])
	if err != nil || !slices.Equal(result.Missing, []byterange.Range{d.old.blocks[0].span()}) || !errors.Is(result.Incomplete(), c.unavailable) {
		t.Errorf("other content gave %+v, %v", result, err)
	}
}

func TestCheckRefusesEveryOtherImage(t *testing.T) {
	v := makeVector(t, mksquashfs(t, 0, "-comp lz4"), mksquashfs(t, 3, "-comp lz4"))
	testenv.Check(t, Check(t.Context(), section(v.old), section(v.delta), section(v.want)))
	others := [][]byte{v.want[:len(v.want)-1], append(slices.Clone(v.want), 0)}
	for _, offset := range []int64{0, v.check(t).Recompressed[0].Offset} {
		other := slices.Clone(v.want)
		other[offset]++
		others = append(others, other)
	}
	for i, other := range others {
		if err := Check(t.Context(), section(v.old), section(v.delta), section(other)); !errors.Is(err, errOtherImage) {
			t.Errorf("image %d gave %v", i, err)
		}
	}
}

func TestTwinsNeedNoTemporaryFile(t *testing.T) {
	tree, large := t.TempDir(), make([]byte, 9<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(large)
	testenv.WriteFile(t, filepath.Join(tree, "z"), large)
	pack := func(first []byte) []byte {
		image := filepath.Join(t.TempDir(), "image")
		testenv.WriteFile(t, filepath.Join(tree, "a"), first)
		testenv.Run(t, "mksquashfs", tree, image, "-comp", "lz4", "-no-fragments")
		return testenv.ReadFile(t, image)
	}
	v := vector{old: pack([]byte("text")), want: pack([]byte("more text"))}
	var delta bytes.Buffer
	testenv.Check(t, Make(t.Context(), &delta, section(v.old), section(v.want), filepath.Join(tree, "absent")))
	if v.delta = delta.Bytes(); len(v.delta) > 1000 {
		t.Errorf("the delta has %d bytes", len(v.delta))
	}
	v.check(t)
	v.checkWithXdelta3(t)
}
