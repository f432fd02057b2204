package rebuild

import (
	"bytes"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// Whole updates are tested on the built binary, in integration/formats/rebuild_test.go.

// twoDays returns images whose tables are not compressed.
func twoDays(t testing.TB, files int) (old, next []byte) {
	dir := t.TempDir()
	squash := func() []byte {
		image := filepath.Join(t.TempDir(), "image")
		testenv.Run(t, "mksquashfs", append([]string{dir, image}, strings.Fields("-comp lz4 -b 4K -noI -nopad -mem 64M")...)...)
		return testenv.ReadFile(t, image)
	}
	tree, err := gentree.Generate(dir, files, 3)
	testenv.Check(t, err)
	old = squash()
	testenv.Check(t, tree.NextDay(0.01))
	return old, squash()
}

func open(image []byte) (*squashfs.Reader, error) {
	return squashfs.Open(bytes.NewReader(image), int64(len(image)))
}

func TestRecipesGiveTheNewBlocksAndCopyWhatTheyCan(t *testing.T) {
	oldImage, nextImage := twoDays(t, 300)
	old, oldErr := open(oldImage)
	next, nextErr := open(nextImage)
	testenv.Check(t, errors.Join(oldErr, nextErr))
	recipes, _, err := plan(t.Context(), old, next)
	testenv.Check(t, err)
	m := &maker{old: old, oldBytes: bytes.NewReader(oldImage), settings: next.Header().Compression}
	testenv.Check(t, m.checkCompressor())
	for _, r := range recipes {
		want := nextImage[r.block.Offset:r.block.End()]
		if got, err := m.produce(r, &buffers{}); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%+v comes out wrong: %v", r.block, err)
		}
		if r.needsCompressor() && bytes.Contains(oldImage, want) {
			t.Errorf("%+v is compressed again, though the old image has it", r.block)
		}
	}
	if blocks, _ := next.Blocks(); len(recipes) < len(blocks)*8/10 {
		t.Errorf("%d recipes for %d blocks", len(recipes), len(blocks))
	}
}

func TestCompressingYieldsOnlyWhenLongAndFarSlower(t *testing.T) {
	const plain, stored = 200e6, 40e6
	for _, c := range []struct {
		compressor, link int64 // In bytes a second.
		want             bool
	}{{2e6, 1e9, false}, {1e6, 1e9, true}, {1e6, 1e6, false}} {
		if tooSlow(plain, stored, speed{c.compressor, time.Second}, speed{c.link, time.Second}, 2) != c.want {
			t.Errorf("%+v is decided the other way", c)
		}
	}
}

func FuzzPlan(f *testing.F) {
	oldImage, nextImage := twoDays(f, 12)
	old, err := open(oldImage)
	testenv.Check(f, err)
	header, err := squashfs.ParseHeader(nextImage, int64(len(nextImage)))
	testenv.Check(f, err)
	f.Add(nextImage[header.TablesStart:])
	f.Fuzz(func(t *testing.T, tables []byte) {
		next, err := open(slices.Concat(nextImage[:header.TablesStart], tables))
		if err != nil {
			return
		}
		recipes, _, _ := plan(t.Context(), old, next)
		m := &maker{old: old, oldBytes: bytes.NewReader(oldImage), settings: header.Compression}
		for _, r := range recipes {
			if _, err := m.produce(r, &buffers{}); err != nil || r.block.Offset < header.DataStart || r.block.End() > header.TablesStart {
				t.Errorf("%+v: %v", r.block, err)
			}
		}
	})
}
