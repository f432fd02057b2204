package bench

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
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
				PublishDsync(b, server, server.Dir, fmt.Sprint(version))
			}
			publish()
			began := time.Now()
			m := MountSource(b, server.URL, "--no-verify")
			download, pid := time.Since(began), m.Status().PID
			downloadCPU := processorTime(b, pid)
			// These are shares of the packages. With 0, one changes.
			for _, share := range []float64{0, 0.01, 0.1} {
				b.Run(fmt.Sprint(share*100, "%"), func(b *testing.B) {
					var requests, sent int64
					cpuBefore := processorTime(b, pid)
					for b.Loop() {
						b.StopTimer()
						testenv.Check(b, tree.NextDay(share))
						publish()
						b.StartTimer()
						m.Sync()
						requests, sent = requests+int64(len(server.Requests())), sent+server.Bytes()
					}
					b.ReportMetric(b.Elapsed().Seconds()/float64(b.N)/download.Seconds(), "update/download")
					cpu := (processorTime(b, pid) - cpuBefore).Seconds() / float64(b.N)
					b.ReportMetric(1000*cpu, "cpu-ms")
					b.ReportMetric(cpu/downloadCPU.Seconds(), "cpu/download")
					b.ReportMetric(float64(requests)/float64(b.N), "requests")
					b.ReportMetric(float64(sent)/float64(b.N), "bytes")
				})
			}
		})
	}
}

// processorTime returns the user and system time that a process has used.
func processorTime(t testing.TB, pid int) time.Duration {
	_, stat, _ := strings.Cut(string(testenv.ReadFile(t, fmt.Sprintf("/proc/%d/stat", pid))), ") ")
	var user, system time.Duration
	_, err := fmt.Sscan(strings.Join(strings.Fields(stat)[11:13], " "), &user, &system)
	testenv.Check(t, err)
	return (user + system) * 10 * time.Millisecond
}
