package squashfs

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/internal/testenv"
)

// wordy returns text that compresses to about a half.
func wordy(seed uint64, size int) (text []byte) {
	for random := rand.New(rand.NewPCG(seed, 1)); len(text) < size; {
		text = fmt.Appendf(text, "word%d ", random.IntN(5000))
	}
	return text[:size]
}

func TestPreviousImageChangesNoByte(t *testing.T) {
	dir := t.TempDir()
	testenv.WriteFile(t, dir+"/a", wordy(0, 6*proofSize))
	for i := range 100 {
		testenv.WriteFile(t, fmt.Sprint(dir, "/small/", i), wordy(uint64(i), 9000))
	}
	large := wordy(1, 600_000)
	testenv.WriteFile(t, dir+"/z", large)
	ours, foreign := write(t, openTree(t, dir), Options{}), filepath.Join(t.TempDir(), "image")
	testenv.Run(t, "mksquashfs", dir, foreign, "-comp", "lz4", "-Xhc")
	// This one hides its compressor, as if another release of the library had made it.
	disguised := openImage(t, foreign)
	disguised.header.Compression.Level = 0
	previous := map[string]*Reader{
		"ours": openImage(t, ours), "disguised": disguised, "LZ4HC": openImage(t, foreign),
		"other blocks": openImage(t, write(t, openTree(t, dir), Options{BlockSize: 4096})),
	}

	large[300_000]++
	testenv.WriteFile(t, dir+"/z", append(large, large...))
	testenv.WriteFile(t, dir+"/small/50", wordy(1000, 9000))
	testenv.WriteFile(t, dir+"/new", wordy(1001, 200_000))
	want := testenv.ReadFile(t, write(t, openTree(t, dir), Options{}))
	for name, image := range previous {
		if !bytes.Equal(testenv.ReadFile(t, write(t, openTree(t, dir), Options{Previous: image})), want) {
			t.Errorf("%s: the image differs", name)
		}
	}
}

func TestProvenBlocksAreCopied(t *testing.T) {
	dir, plain := t.TempDir(), wordy(0, defaultBlockSize)
	testenv.WriteFile(t, dir+"/file", plain)
	p := previousImage{Reader: openImage(t, write(t, openTree(t, dir), Options{}))}
	like := p.layout(&item{path: "file"}).Blocks[0]
	broken := blockcodec.Settings{Kind: blockcodec.LZ4, Level: -1}
	p.proven.Store(proofSize)
	if stored, _, err := p.pack(broken, make([]byte, len(plain)), plain, like); err != nil || len(stored) != like.Length {
		t.Errorf("got %d of %d bytes: %v", len(stored), like.Length, err)
	}
	plain[0]++
	if _, _, err := p.pack(broken, make([]byte, len(plain)), plain, like); err == nil {
		t.Error("other data did not reach the compressor")
	}
}
