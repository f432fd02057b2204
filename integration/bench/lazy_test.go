package bench

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func BenchmarkLazyFirstFile(b *testing.B) {
	server, tree := GentooShapedMirror(b, gentree.GentooFiles)
	for b.Loop() {
		b.ReportMetric(FirstReadShare(b, server, tree), "%image")
		b.ReportMetric(float64(server.Bytes()), "bytes")
	}
}

// BenchmarkLazyWholeTree reads every file with 50 ms added to each request. Its peer
// downloads the image and then reads the same.
func BenchmarkLazyWholeTree(b *testing.B) {
	server, _ := GentooShapedMirror(b, 10_000)
	server.Set(mirror.Faults{Latency: 50 * time.Millisecond})
	readAll := func(flags ...string) time.Duration {
		server.Reset()
		began := time.Now()
		m := MountSource(b, server.URL, append(flags, "--no-verify")...)
		defer m.Unmount()
		testenv.Check(b, filepath.WalkDir(m.Dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				_, err = os.ReadFile(path)
			}
			return err
		}))
		return time.Since(began)
	}
	var eager, lazy time.Duration
	for b.Loop() {
		eager += readAll()
		lazy += readAll("--lazy")
	}
	b.ReportMetric(eager.Seconds()/float64(b.N), "eager-s")
	b.ReportMetric(lazy.Seconds()/eager.Seconds(), "lazy/eager")
	b.ReportMetric(float64(len(server.Requests())), "lazy-requests")
}
