package bench

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/time/rate"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// distantLink serves a directory with a delay before each answer, and one rate for
// all answers together.
type distantLink struct {
	*httptest.Server
	bytes, requests atomic.Int64
}

func newDistantLink(t testing.TB, dir string, delay time.Duration, bytesPerSecond rate.Limit) *distantLink {
	link, limiter, files := &distantLink{}, rate.NewLimiter(bytesPerSecond, 128<<10), http.FileServer(http.Dir(dir))
	link.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		link.requests.Add(1)
		time.Sleep(delay)
		files.ServeHTTP(pacedWriter{w, func(n int) error {
			link.bytes.Add(int64(n))
			return limiter.WaitN(r.Context(), n)
		}}, r)
	}))
	t.Cleanup(link.Close)
	return link
}

type pacedWriter struct {
	http.ResponseWriter
	wait func(bytes int) error
}

func (w pacedWriter) Write(p []byte) (int, error) {
	if err := w.wait(len(p)); err != nil {
		return 0, io.ErrClosedPipe
	}
	return w.ResponseWriter.Write(p)
}

// BenchmarkLazyPythonImage starts Python from an empty mount of a zstd image of the
// installation that DELTAFS_BENCH_PYTHON names, 30 ms away. Its peer downloads first.
func BenchmarkLazyPythonImage(b *testing.B) {
	installation := os.Getenv("DELTAFS_BENCH_PYTHON")
	if installation == "" {
		b.Skip("DELTAFS_BENCH_PYTHON names no directory that holds bin/python3")
	}
	testenv.NeedMounts(b)
	mirror := ImageMirror(b, installation, "--compression", "zstd").Dir
	for name, speed := range map[string]rate.Limit{"100Mbit": 100e6 / 8, "unlimited": rate.Inf} {
		b.Run(name, func(b *testing.B) {
			var eager, lazy time.Duration
			whole, part := newDistantLink(b, mirror, 30*time.Millisecond, speed), newDistantLink(b, mirror, 30*time.Millisecond, speed)
			for b.Loop() {
				eager += startPythonFrom(b, whole.URL)
				lazy += startPythonFrom(b, part.URL, "--lazy")
			}
			b.ReportMetric(float64(part.bytes.Load())/float64(b.N)/1e6, "lazy-MB")
			b.ReportMetric(float64(part.requests.Load())/float64(b.N), "lazy-requests")
			b.ReportMetric(float64(part.bytes.Load())/float64(whole.bytes.Load()), "lazy/eager-bytes")
			b.ReportMetric(lazy.Seconds()/eager.Seconds(), "lazy/eager-time")
		})
	}
}

// startPythonFrom returns how long it takes to mount, start and import some modules.
func startPythonFrom(t testing.TB, source string, flags ...string) time.Duration {
	began := time.Now()
	m := MountSource(t, source, append(flags, "--no-verify")...)
	defer m.Unmount()
	python := Command(t, "env", m.Path("bin/python3"), "-c", "import argparse, asyncio, decimal, json, logging, sqlite3, ssl, subprocess")
	python.Env = []string{"PYTHONHOME=" + m.Dir, "LD_LIBRARY_PATH=" + m.Path("lib")}
	if result := Finish(t, python); result.Code != 0 {
		t.Fatal(result.Stderr)
	}
	return time.Since(began)
}
