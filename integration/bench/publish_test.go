package bench

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
)

// twoTrees returns those in DELTAFS_BENCH_OLD and DELTAFS_BENCH_NEW, or else the corpus's.
func twoTrees(b *testing.B) (old, next string) {
	if old, next = os.Getenv("DELTAFS_BENCH_OLD"), os.Getenv("DELTAFS_BENCH_NEW"); old != "" {
		return old, next
	}
	c := openCorpus(b)
	return c.tree(b, "day1"), c.tree(b, "day2")
}

// manyFiles returns a tree of 1,250,000 entries, whose files are small and all differ.
func manyFiles(b *testing.B) string {
	entries := setting("ENTRIES", 1_250_000)
	return openCorpus(b).once(b, fmt.Sprint("entries-", entries), func(root string) {
		for i := range entries / 100 {
			dir := fmt.Sprintf("%s/dir-%d/sub-%d", root, i/250, i%250)
			testenv.Check(b, os.MkdirAll(dir, 0o755))
			for j := range 99 {
				testenv.Check(b, os.WriteFile(fmt.Sprintf("%s/file-%d.ebuild", dir, j), fmt.Appendln(nil, "the content of", i, j), 0o644))
			}
		}
		time.Sleep(2 * time.Second) // The publisher's cache leaves out younger files.
	})
}

func (p *signedPack) reportExpense(work string, e expense) {
	p.report(work+"-cpu-ms", e.processor.Milliseconds())
	p.report(work+"-memory-MB", e.memory/1e6)
}

type countingWriter struct {
	http.ResponseWriter
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.count.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

// BenchmarkPublishLargeTree publishes a directory of very many files, and a small change to it.
// It then adds and removes a file without that directory, in the mirror and in a bucket.
func BenchmarkPublishLargeTree(b *testing.B) {
	tree, p := manyFiles(b), newSignedPack(b)
	p.reportExpense("first", p.publish(tree))
	changed := tree + "/dir-0/sub-0/changed"
	testenv.WriteFile(b, changed, []byte("changed"))
	defer os.Remove(changed)
	p.reportExpense("change", p.publish(tree))

	bucket, file, counters := objectstore.NewBucket(b), filepath.Join(b.TempDir(), "file"), filepath.Join(b.TempDir(), "io")
	testenv.Check(b, bucket.Fill(p.Dir))
	var traffic atomic.Int64
	bucket.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		traffic.Add(max(r.ContentLength, 0))
		store.ServeHTTP(countingWriter{w, &traffic}, r)
	})
	testenv.WriteFile(b, file, []byte(numberedLines(200)))
	b.Setenv("XDG_CACHE_HOME", b.TempDir())
	for i, flags := range [][]string{{"--into", "dir-0/sub-7/added", file}, {"--remove", "dir-0/sub-9/file-9.ebuild"}} {
		work, args := flags[0][2:], append(flags, "--name", "repo", "--version", fmt.Sprint("amended-", i), "--sign-key", p.secret)
		// A shell's counters take in those of the children that it has waited for.
		p.reportExpense(work, measure(b, "sh", append(append([]string{"-ec", `"$@"; cat /proc/$$/io >"$0"`, counters, Binary, "publish"}, args...), p.Dir)...))
		var read, written int64
		_, err := fmt.Sscanf(string(testenv.ReadFile(b, counters)), "rchar: %d\nwchar: %d", &read, &written)
		testenv.Check(b, err)
		p.report(work+"-B", read+written)
		traffic.Store(0)
		p.reportExpense(work+"-bucket", measure(b, Binary, append(append([]string{"publish"}, args...), bucket.URL())...))
		p.report(work+"-bucket-B", traffic.Load())
	}
}

func numberedLines(count int) (text string) {
	for i := range count {
		text += fmt.Sprintf("setting %d = %d\n", i, i*i)
	}
	return text
}

// BenchmarkPromote promotes the update between two trees, and then one small file. It divides what
// the source sends, and what the target gains, by what publishing has added to the source.
func BenchmarkPromote(b *testing.B) {
	old, next := twoTrees(b)
	staging, production, file := newSignedPack(b), newSignedPack(b), filepath.Join(b.TempDir(), "file")
	testenv.WriteFile(b, file, []byte(numberedLines(200)))
	// gain counts the files that are new or replaced, whatever leaves the mirror meanwhile.
	gain := func(p *signedPack, source string, flags ...string) (bytes int64, e expense) {
		before, _ := filepath.Glob(p.Dir + "/*/*")
		known := map[string]bool{}
		for _, name := range before {
			known[name] = true
		}
		e = p.publish(source, flags...)
		after, _ := filepath.Glob(p.Dir + "/*/*")
		for _, name := range append(after, p.Dir+"/sha512sum.txt") {
			if !known[name] {
				bytes += LengthOf(b, name)
			}
		}
		return bytes, e
	}
	promote := func(work, source string, flags ...string) {
		added, _ := gain(staging, source, flags...)
		staging.Reset()
		gained, e := gain(production, staging.URL, "--keyring", staging.keyring)
		staging.report(work+"-added-B", added)
		b.ReportMetric(float64(staging.Bytes())/float64(added), work+"-fetched/added")
		b.ReportMetric(float64(gained)/float64(added), work+"-written/added")
		staging.reportExpense(work, e)
	}
	promote("first", old)
	promote("update", next)
	promote("file", file, "--into", "metadata/added")
}

// BenchmarkPublishIncompressible divides the processor time of publishing random bytes by that of casync.
func BenchmarkPublishIncompressible(b *testing.B) {
	tree := b.TempDir()
	testenv.Run(b, "sh", "-c", `head -c "$0"M /dev/urandom >"$1/file"`, fmt.Sprint(setting("LARGE_MB", 1024)), tree)
	var own, peer expense
	for range setting("ROUNDS", 3) {
		p, store := newSignedPack(b), b.TempDir()
		own.add(p.publish(tree))
		peer.add(measure(b, testenv.Tool(b, "casync"), "make", store+"/index.caidx", tree))
		testenv.Run(b, "rm", "-r", p.Dir, store)
	}
	b.ReportMetric(own.processor.Seconds()/peer.processor.Seconds(), "publish/casync")
	b.ReportMetric(float64(own.memory)/1e6, "memory-MB")
}

// BenchmarkPublishBeside divides the processor time of a first publication, and of an update, by
// that of the build in DELTAFS_BENCH_BESIDE.
func BenchmarkPublishBeside(b *testing.B) {
	other := os.Getenv("DELTAFS_BENCH_BESIDE")
	if other == "" {
		b.Skip("DELTAFS_BENCH_BESIDE names no other build")
	}
	old, next := twoTrees(b)
	var took [2][3]expense
	for range setting("ROUNDS", 3) {
		for build, binary := range []string{Binary, other} {
			p := newSignedPack(b)
			for i, tree := range []string{old, next, next} {
				took[build][i].add(measure(b, binary, "publish", tree, p.Dir, "--format", "deltapack", "--name", "repo", "--version", fmt.Sprint(i), "--sign-key", p.secret))
			}
		}
	}
	for i, work := range []string{"first", "update", "unchanged"} {
		b.ReportMetric(took[0][i].processor.Seconds()/took[1][i].processor.Seconds(), work+"/other")
	}
}
