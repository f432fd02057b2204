package integration

import (
	"cmp"
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv/gnupg"
)

// BenchmarkImageMirror reports what a day costs in each shape, beside Debian's zsync
// where there is a sidecar. The days are the two directories in DELTAFS_BENCH_DAYS, which
// a colon separates, or else generated. DELTAFS_BENCH_COMPRESSOR goes to mksquashfs.
func BenchmarkImageMirror(b *testing.B) {
	var days [2]string
	if copy(days[:], filepath.SplitList(os.Getenv("DELTAFS_BENCH_DAYS"))) != len(days) {
		days = generatedDays(b, 9000)
	}
	key := gnupg.NewKey(b)
	for _, shape := range imageShapes("-comp " + cmp.Or(os.Getenv("DELTAFS_BENCH_COMPRESSOR"), "gzip")) {
		b.Run(shape.name, func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				m := newListedMirror(b, key)
				old, source, flags := shape.publish(m, days, 0)
				m.sync(old, source, flags...)
				image, _, _ := shape.publish(m, days, 1)
				cmd := command(b, binary, m.syncArgs(source, flags...)...)
				b.StartTimer()
				finish(b, cmd)
				b.StopTimer()
				m.expectCached(image)
				fetched := float64(m.Bytes())
				b.ReportMetric(float64(len(image))/1e6, "image-MB")
				b.ReportMetric(100*fetched/float64(len(image)), "%fetched")
				b.ReportMetric(float64(len(m.Requests())), "requests")
				b.ReportMetric((cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds(), "CPU-s")
				if shape.sidecar {
					b.ReportMetric(fetched/float64(m.zsyncCost(shape.file, old)), "x-zsync")
				}
				b.StartTimer()
			}
		})
	}
}
