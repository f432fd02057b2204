package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// BenchmarkTreeUpdate times the sync of a dsync mount over loopback, for the same
// changes to trees of two sizes. Its peer is the first download of the same tree.
func BenchmarkTreeUpdate(b *testing.B) {
	for _, size := range []int{gentree.GentooFiles / 10, gentree.GentooFiles} {
		b.Run(fmt.Sprint(size, "-files"), func(b *testing.B) {
			testenv.NeedMounts(b)
			server := mirror.New(b, testenv.Tmpfs(b, 4<<30))
			tree, err := gentree.Generate(server.Dir, size, 1)
			testenv.Check(b, err)
			version := 0
			publish := func() {
				version++
				publishDsync(b, server, server.Dir, fmt.Sprint(version))
			}
			publish()
			began := time.Now()
			m := mountSource(b, server.URL, "--no-verify")
			download := time.Since(began)
			// The share of packages that change, for one package and for 1% of each tree.
			for _, share := range []float64{0, 0.001, 0.01} {
				b.Run(fmt.Sprint(share*100, "%"), func(b *testing.B) {
					var requests, sent int64
					for b.Loop() {
						b.StopTimer()
						testenv.Check(b, tree.NextDay(share))
						publish()
						b.StartTimer()
						m.Sync()
						requests, sent = requests+int64(len(server.Requests())), sent+server.Bytes()
					}
					b.ReportMetric(b.Elapsed().Seconds()/float64(b.N)/download.Seconds(), "update/download")
					b.ReportMetric(float64(requests)/float64(b.N), "requests")
					b.ReportMetric(float64(sent)/float64(b.N), "bytes")
				})
			}
		})
	}
}
