package bench

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// BenchmarkRebuild reports the cost of a day, between the two directories in
// DELTAFS_BENCH_DAYS, which a colon separates, or on a generated tree of Gentoo's size.
func BenchmarkRebuild(b *testing.B) {
	days := filepath.SplitList(os.Getenv("DELTAFS_BENCH_DAYS"))
	if len(days) != 2 {
		days = []string{NewWholeImages(b, gentree.GentooFiles).Tree, ""}
		next := NewWholeImages(b, gentree.GentooFiles)
		testenv.Check(b, next.Days.NextDay(0.01))
		days[1] = next.Tree
	}
	for _, options := range []string{"xz", "lzo -Xcompression-level 4", "gzip", "zstd", "lz4"} {
		b.Run(strings.Fields(options)[0], func(b *testing.B) {
			squash := func(tree string) []byte {
				return testenv.ReadFile(b, Mksquashfs(b, tree, strings.Fields("-comp "+options)...))
			}
			old, next := squash(days[0]), squash(days[1])
			for b.Loop() {
				b.StopTimer()
				w := &WholeImages{Server: mirror.New(b, b.TempDir()), T: b, Cache: b.TempDir()}
				w.Publish(old)
				w.Sync()
				w.Publish(next)
				b.StartTimer()
				cmd := Command(b, Binary, w.SyncArgs()...)
				b.Log(Finish(b, cmd).Stderr)
				w.ExpectCached(next)
				b.ReportMetric(float64(len(next))/1e6, "image-MB")
				b.ReportMetric(100*w.Share(), "%fetched")
				b.ReportMetric(float64(len(w.Requests())), "requests")
				b.ReportMetric((cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds(), "CPU-s")
			}
		})
	}
}
