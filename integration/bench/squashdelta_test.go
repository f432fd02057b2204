package bench

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// applier is one way to reach the second day's image.
type applier struct {
	name string
	// run returns how long it took, without its preparation and its check.
	run func() time.Duration
}

// fileApplier runs a program that takes an image, a delta and an output. It notes its peak memory.
func fileApplier(b *testing.B, name string, peaks map[string]int, old, patch, next string, program ...string) applier {
	out := filepath.Join(b.TempDir(), "out")
	return applier{name, func() time.Duration {
		testenv.Check(b, os.RemoveAll(out))
		// A child's peak memory starts from its parent's, so a small one is put between.
		cmd := Command(b, testenv.Tool(b, "time"), slices.Concat([]string{"-f", "%M", "-o", out + ".peak"}, program, []string{old, patch, out})...)
		cmd.Stderr = io.Discard
		testenv.Run(b, "cksum", old, patch) // This brings them into the page cache.
		took := Timed(func() { testenv.Check(b, cmd.Run()) })
		testenv.Run(b, "cmp", out, next)
		var kb int
		_, err := fmt.Sscan(string(testenv.ReadFile(b, out+".peak")), &kb)
		testenv.Check(b, err)
		peaks[name] = kb / 1000
		return took
	}}
}

// syncApplier updates copies of a cache that has followed the earlier index of a site.
func syncApplier(b *testing.B, name, site string) applier {
	server, cache := mirror.New(b, CopyOfDir(b, site)), b.TempDir()
	index := filepath.Join(server.Dir, "sha512sum.txt")
	latest := testenv.ReadFile(b, index)
	testenv.WriteFile(b, index, testenv.ReadFile(b, filepath.Join(site, "earlier")))
	Deltafs(b, "sync", server.URL, "--no-verify", "--cache", cache)
	testenv.WriteFile(b, index, latest)
	return applier{name, func() time.Duration {
		dir := CopyOfDir(b, cache)
		defer os.RemoveAll(dir)
		testenv.Run(b, "sync", "-f", dir)
		var output string
		took := Timed(func() {
			output = Finish(b, Command(b, Binary, "sync", server.URL, "--no-verify", "--cache", dir, "--json")).Stdout
		})
		if report := Decode[delta.Report](b, output); report.Route != "delta" {
			b.Fatalf("%+v", report)
		}
		return took
	}}
}

// benchmarkApply times a day's delta, on images of mksquashfs and on those that deltafs
// publishes. Its peer is squashmerge on the former, if that and squashdelta are on PATH.
// DELTAFS_BENCH_OLD and DELTAFS_BENCH_NEW name two trees to take the place of the corpus.
func benchmarkApply(b *testing.B, c corpus) {
	trees := []string{os.Getenv("DELTAFS_BENCH_OLD"), os.Getenv("DELTAFS_BENCH_NEW")}
	if slices.Contains(trees, "") {
		trees = []string{c.tree(b, "day1"), c.tree(b, "day2")}
	} else {
		c.dir = c.path("../" + filepath.Base(trees[0]) + "-to-" + filepath.Base(trees[1]))
		testenv.Check(b, os.MkdirAll(c.dir, 0o755))
	}
	old, next, peaks := c.image(b, trees[0], "lzo"), c.image(b, trees[1], "lzo"), map[string]int{}
	maker := []string{Binary, "delta", "make"}
	_, noPeer := exec.LookPath("squashdelta")
	if noPeer == nil {
		maker = []string{"squashdelta"}
	}
	theirs := c.once(b, filepath.Base(maker[0])+".sqdelta", func(path string) { measure(b, maker[0], append(maker[1:], old, next, path)...) })
	peer := fileApplier(b, "squashmerge", peaks, old, theirs, next, "squashmerge")
	compare := func(b *testing.B, title, image string, rows ...applier) {
		var results samples
		out := filepath.Join(b.TempDir(), "copy")
		for range setting("ROUNDS", 3) {
			var merge time.Duration
			if noPeer == nil {
				merge = peer.run()
			}
			testenv.Run(b, "cksum", image)
			floor := Timed(func() { testenv.Run(b, "sh", "-ec", `cp "$0" "$1"; sync "$1"; sha512sum "$1"`, image, out) })
			testenv.Check(b, os.Remove(out))
			for _, row := range rows {
				results.add(row.name, "deltafs", row.run())
				if noPeer == nil {
					results.add(row.name, peer.name, merge)
				}
				results.add(row.name, "copy and hash", floor)
			}
		}
		results.print(title)
		fmt.Printf("  peak memory in MB: %v\n", peaks)
	}
	b.Run("mksquashfs", func(b *testing.B) {
		compare(b, "Applying "+filepath.Base(theirs)+" to mksquashfs's lzo image", next,
			fileApplier(b, "delta apply", peaks, old, theirs, next, Binary, "delta", "apply"))
	})
	for _, codec := range []string{"lz4", "lzo"} {
		b.Run(codec, func(b *testing.B) {
			site := c.once(b, "squashdelta-"+codec, func(path string) {
				measure(b, Binary, "publish", trees[0], path, "--format", "squashdelta", "--compression", codec, "--name", "bench", "--version", "1")
				testenv.Run(b, "cp", path+"/sha512sum.txt", path+"/earlier")
				measure(b, Binary, "publish", trees[1], path, "--compression", codec, "--name", "bench", "--version", "2")
			})
			ours, image := site+"/bench-1-2.sqdelta", site+"/bench-2.sqfs"
			compare(b, fmt.Sprintf("Applying our delta of %d kB to our %s image, beside upstream's of %d kB", LengthOf(b, ours)/1000, codec, LengthOf(b, theirs)/1000), image,
				fileApplier(b, "delta apply", peaks, site+"/bench-1.sqfs", ours, image, Binary, "delta", "apply"), syncApplier(b, "sync", site))
		})
	}
}

// BenchmarkSquashDeltaSmallChange publishes the corpus, and again with three more bytes in one small file.
func BenchmarkSquashDeltaSmallChange(b *testing.B) {
	tree := openCorpus(b).tree(b, "day1")
	changed := filepath.Join(tree, filepath.Dir(fileNames(b, tree)[0]), "changed")
	defer os.Remove(changed)
	for b.Loop() {
		site := b.TempDir()
		publish := func(version, content string) expense {
			testenv.WriteFile(b, changed, []byte(content))
			readAll(b).run(tree) // Both find the tree in the page cache.
			return measure(b, Binary, "publish", tree, site, "--format", "squashdelta", "--name", "bench", "--version", version)
		}
		first, second := publish("1", "text"), publish("2", "text+++")
		b.ReportMetric(first.processor.Seconds(), "first-cpu-s")
		b.ReportMetric(float64(first.memory), "first-memory-B")
		b.ReportMetric(second.processor.Seconds()/first.processor.Seconds(), "cpu/first")
		b.ReportMetric(float64(second.memory), "memory-B")
		b.ReportMetric(float64(second.written)/float64(LengthOf(b, site+"/bench-2.sqfs")), "written/image")
		b.ReportMetric(float64(LengthOf(b, site+"/bench-1-2.sqdelta")), "delta-B")
	}
}
