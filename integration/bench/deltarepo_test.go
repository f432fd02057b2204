package bench

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// BenchmarkDeltaRepoUpdate syncs the metadata of 50,000 packages, of which 1% have
// changed, and reports the peak memory of the whole process.
func BenchmarkDeltaRepoUpdate(b *testing.B) {
	for _, compression := range []filecodec.Kind{filecodec.Gzip, filecodec.Zstd} {
		b.Run(string(compression), func(b *testing.B) {
			old, server, seeded := b.TempDir(), mirror.New(b, b.TempDir()), b.TempDir()
			rpmrepo.Synthetic{Packages: 50_000, Revision: 1, Compression: compression}.Write(b, old)
			rpmrepo.Synthetic{Packages: 50_000, Revision: 2, Compression: compression}.Write(b, server.Dir)
			Deltafs(b, "sync", old, "--cache", seeded)
			Deltafs(b, "delta", "make", old, server.Dir, "--outputdir", old)
			made, _ := filepath.Glob(old + "/*-*")
			from, to, _ := strings.Cut(filepath.Base(made[0]), "-")
			OfferDelta(b, server.Dir, made[0], "sha256", from, to)
			for b.Loop() {
				b.StopTimer()
				cache := filepath.Join(b.TempDir(), "cache")
				testenv.Run(b, "cp", "-a", seeded, cache)
				b.StartTimer()
				measureRepoSync(b, server, cache)
			}
		})
	}
}

func measureRepoSync(b *testing.B, server *mirror.Server, cache string) {
	const megabyte = 1e6
	// A child's own peak would include what this process held when it forked.
	usage := filepath.Join(b.TempDir(), "usage")
	cmd := exec.CommandContext(b.Context(), testenv.Tool(b, "time"), "-f", "%M %U %S", "-o", usage, Binary, "sync", server.URL, "--no-verify", "--cache", cache, "--json")
	report := Decode[delta.Report](b, Finish(b, cmd).Stdout)
	if downloaded := DownloadedTypes(b, server); report.Route != "delta" || len(downloaded) > 0 {
		b.Fatalf("%+v downloaded %v", report, downloaded)
	}
	var peakKiB, user, system float64
	_, err := fmt.Sscan(string(testenv.ReadFile(b, usage)), &peakKiB, &user, &system)
	testenv.Check(b, err)
	b.ReportMetric(peakKiB*1024/megabyte, "peak-MB")
	b.ReportMetric(user+system, "cpu-s")
	b.ReportMetric(float64(report.Fetched)/megabyte, "fetched-MB")
	b.ReportMetric(float64(report.Fetched+report.Reused)/megabyte, "metadata-MB")
}
