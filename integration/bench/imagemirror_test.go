package bench

import (
	"cmp"
	"os"
	"path/filepath"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
)

// BenchmarkImageMirror reports what a day costs in each shape, beside Debian's zsync
// where there is a sidecar. The days are the two directories in DELTAFS_BENCH_DAYS, which
// a colon separates, or else generated. DELTAFS_BENCH_COMPRESSOR goes to mksquashfs.
func BenchmarkImageMirror(b *testing.B) {
	var days [2]string
	if copy(days[:], filepath.SplitList(os.Getenv("DELTAFS_BENCH_DAYS"))) != len(days) {
		days = GeneratedDays(b, 9000)
	}
	key := gnupg.NewKey(b)
	for _, shape := range ImageShapes("-comp " + cmp.Or(os.Getenv("DELTAFS_BENCH_COMPRESSOR"), "gzip")) {
		b.Run(shape.Name, func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				m := NewListedMirror(b, key)
				old, source, flags := shape.Publish(m, days, 0)
				m.Sync(old, source, flags...)
				image, _, _ := shape.Publish(m, days, 1)
				cmd := Command(b, Binary, m.SyncArgs(source, flags...)...)
				b.StartTimer()
				Finish(b, cmd)
				b.StopTimer()
				m.ExpectCached(image)
				fetched := float64(m.Bytes())
				b.ReportMetric(float64(len(image))/1e6, "image-MB")
				b.ReportMetric(100*fetched/float64(len(image)), "%fetched")
				b.ReportMetric(float64(len(m.Requests())), "requests")
				b.ReportMetric((cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds(), "CPU-s")
				if shape.Sidecar {
					b.ReportMetric(fetched/float64(m.ZsyncCost(shape.File, old)), "x-zsync")
				}
				b.StartTimer()
			}
		})
	}
}
