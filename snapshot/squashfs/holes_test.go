package squashfs

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

func TestNextDataFindsTheHolesThatMksquashfsMade(t *testing.T) {
	const block = 4096
	hole, data := make([]byte, block), text(1, block)
	contents := map[string][]byte{
		"dense": text(2, 3*block+5), "only holes": make([]byte, 3*block), "tail": slices.Concat(hole, hole, text(3, 9)),
		"mixed": slices.Concat(data, hole, data, data, bytes.Repeat(hole, 2*checkpointEvery), data, hole),
	}
	dir := t.TempDir()
	for name, content := range contents {
		testenv.WriteFile(t, filepath.Join(dir, name), content)
	}
	for _, options := range []string{"-b 4096", "-b 4096 -always-use-fragments"} {
		r := openImage(t, mksquashfs(t, dir, options))
		for name, content := range contents {
			node, err := snapshot.Resolve(r, name)
			testenv.Check(t, err)
			size := int64(len(content))
			for off := int64(0); off <= size; off += block/2 + 1 {
				first := off
				for first < size && content[first] == 0 {
					first = (first/block + 1) * block
				}
				last := first
				for last < size && content[last] != 0 {
					last++
				}
				start, end, err := r.NextData(node, off)
				if first >= size && !errors.Is(err, io.EOF) || first < size && (start != first || end != last || err != nil) {
					t.Fatalf("%s, %s, from %d: got %d to %d, %v; want %d to %d", options, name, off, start, end, err, first, last)
				}
			}
		}
	}
}

func TestEntriesHaveTheKernelsInodeNumbers(t *testing.T) {
	image := mksquashfs(t, oddTree(t), "")
	r, mounted := openImage(t, image), testenv.LoopMount(t, image)
	for _, dir := range []string{".", "a", "wide"} {
		node, err := snapshot.Resolve(r, dir)
		testenv.Check(t, err)
		entries, err := r.ReadDir(node)
		testenv.Check(t, err)
		for _, entry := range entries {
			info, err := os.Lstat(filepath.Join(mounted, dir, entry.Name))
			testenv.Check(t, err)
			if want := info.Sys().(*syscall.Stat_t).Ino; uint64(entry.Number) != want {
				t.Errorf("%q has the number %d, want %d", entry.Name, entry.Number, want)
			}
		}
	}
}
