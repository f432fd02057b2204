package patchfile

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
)

func openFile(t testing.TB, path string) *io.SectionReader {
	file, err := os.Open(path)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = file.Close() })
	info, err := file.Stat()
	testenv.Check(t, err)
	return io.NewSectionReader(file, 0, info.Size())
}

func createFile(t testing.TB, path string) *os.File {
	file, err := os.Create(path)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return file
}

// BenchmarkApply applies a day's delta to a Gentoo-sized image from mksquashfs.
// With squashmerge on PATH it reports the ratio of the times, and with squashdelta
// it also applies that program's delta.
func BenchmarkApply(b *testing.B) {
	dir := b.TempDir()
	path := func(name string) string { return filepath.Join(dir, name) }
	tree, err := gentree.Generate(path("tree"), gentree.GentooFiles, 1)
	testenv.Check(b, err)
	pack := func(name string) {
		testenv.Run(b, "mksquashfs", path("tree"), path(name), "-comp", "lzo", "-Xcompression-level", "4", "-no-xattrs", "-all-root")
	}
	pack("old")
	testenv.Check(b, tree.NextDay(0.01))
	pack("new")

	old, makers := openFile(b, path("old")), []string{"deltafs"}
	testenv.Check(b, Make(b.Context(), createFile(b, path("deltafs")), old, openFile(b, path("new")), dir))
	if _, err := exec.LookPath("squashdelta"); err == nil {
		testenv.Run(b, "squashdelta", path("old"), path("new"), path("squashdelta"))
		makers = append(makers, "squashdelta")
	}
	_, noPeer := exec.LookPath("squashmerge")
	for _, maker := range makers {
		b.Run("made by "+maker, func(b *testing.B) {
			b.ReportAllocs()
			delta, out := openFile(b, path(maker)), createFile(b, path("out"))
			var peer time.Duration
			for b.Loop() {
				result, err := Apply(b.Context(), out, old, delta)
				testenv.Check(b, err)
				testenv.Check(b, result.Incomplete())
				b.StopTimer()
				testenv.Run(b, "cmp", path("out"), path("new"))
				if start := time.Now(); noPeer == nil {
					testenv.Run(b, "squashmerge", path("old"), path(maker), path("merged"))
					peer += time.Since(start)
				}
				b.StartTimer()
			}
			b.ReportMetric(float64(delta.Size()), "delta-bytes")
			if peer > 0 {
				b.ReportMetric(float64(b.Elapsed())/float64(peer), "x-squashmerge")
			}
		})
	}
}
