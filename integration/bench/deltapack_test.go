package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// signedPack is a signed deltapack mirror, and the cache of one client.
type signedPack struct {
	*testing.B
	*mirror.Server
	secret, keyring, cache string
	version                int
}

func newSignedPack(b *testing.B) *signedPack {
	keys := b.TempDir()
	b.Setenv("XDG_CACHE_HOME", keys)
	p := &signedPack{B: b, Server: mirror.New(b, b.TempDir()), secret: keys + "/secret", keyring: keys + "/public", cache: b.TempDir()}
	Deltafs(b, "keygen", p.secret, p.keyring)
	return p
}

// expense is what one command took.
type expense struct {
	processor       time.Duration
	memory, written int64
}

// add keeps the greater peak of memory, and sums the rest.
func (e *expense) add(other expense) {
	*e = expense{e.processor + other.processor, max(e.memory, other.memory), e.written + other.written}
}

// measure runs a command for as long as it takes.
func measure(b *testing.B, program string, args ...string) expense {
	cmd := exec.CommandContext(b.Context(), program, args...)
	if out, err := cmd.CombinedOutput(); err != nil {
		b.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	used := cmd.ProcessState.SysUsage().(*syscall.Rusage)
	return expense{cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), used.Maxrss << 10, used.Oublock * 512}
}

func (p *signedPack) publish(tree string, flags ...string) expense {
	p.version++
	args := []string{"publish", tree, p.Dir, "--format", "deltapack", "--name", "repo", "--version", fmt.Sprint(p.version), "--sign-key", p.secret}
	return measure(p.B, Binary, append(args, flags...)...)
}

func (p *signedPack) sync() expense {
	p.Reset()
	return measure(p.B, Binary, "sync", p.URL, "--keyring", p.keyring, "--cache", p.cache)
}

func (p *signedPack) report(unit string, value int64) { p.ReportMetric(float64(value), unit) }

func bytesIn(b *testing.B, dir string) (bytes int64) {
	_, err := fmt.Sscan(testenv.Run(b, "du", "-sb", dir), &bytes)
	testenv.Check(b, err)
	return bytes
}

// BenchmarkDeltapackUpdate downloads the tree in DELTAFS_BENCH_OLD, and updates it to that
// in DELTAFS_BENCH_NEW. Its peers are mksquashfs's zstd image and git's thin pack.
func BenchmarkDeltapackUpdate(b *testing.B) {
	old, next := os.Getenv("DELTAFS_BENCH_OLD"), os.Getenv("DELTAFS_BENCH_NEW")
	if old == "" || next == "" {
		b.Skip("DELTAFS_BENCH_OLD and DELTAFS_BENCH_NEW name no trees")
	}
	image := filepath.Join(b.TempDir(), "image")
	measure(b, testenv.Tool(b, "mksquashfs"), old+"/.", image, "-comp", "zstd") // It would not follow a link.
	thinPack := thinPackSize(b, old, next)
	for b.Loop() {
		p := newSignedPack(b)
		p.publish(old)
		p.sync()
		p.report("download-B", p.Bytes())
		p.report("download-requests", int64(len(p.Requests())))
		b.ReportMetric(float64(p.Bytes())/float64(LengthOf(b, image)), "download/image")
		p.publish(next)
		p.report("update-cpu-ms", p.sync().processor.Milliseconds())
		p.report("update-B", p.Bytes())
		p.report("update-requests", int64(len(p.Requests())))
		b.ReportMetric(float64(p.Bytes())/float64(thinPack), "update/git")
		p.report("cache-B", bytesIn(b, p.cache))
	}
}

// thinPackSize returns what git sends for one commit from old to next.
func thinPackSize(b *testing.B, old, next string) int64 {
	const script = `git init -q --bare "$0"; export GIT_DIR=$0; git config gc.auto 0
for tree in "$@"; do
	git --work-tree="$tree" add -Af; git --work-tree="$tree" -c user.name=bench -c user.email=bench@example.org commit -qm version
done
printf 'HEAD\n^HEAD~\n' | git pack-objects -q --revs --thin --delta-base-offset --stdout >"$0/thin"`
	dir := b.TempDir()
	measure(b, "sh", "-ec", script, dir, old, next)
	return LengthOf(b, dir+"/thin")
}

// BenchmarkDeltapackHistory follows the git repository in DELTAFS_BENCH_GIT through its last
// whole days, as they ended at midnight UTC. Its peer is git's thin pack of each day's commits.
func BenchmarkDeltapackHistory(b *testing.B) {
	repository, tree := os.Getenv("DELTAFS_BENCH_GIT"), b.TempDir()
	if repository == "" {
		b.Skip("DELTAFS_BENCH_GIT names no repository")
	}
	b.Setenv("GIT_INDEX_FILE", filepath.Join(b.TempDir(), "index"))
	git := func(args ...string) string {
		return strings.TrimSpace(testenv.Run(b, "git", append([]string{"-C", repository}, args...)...))
	}
	latest, err := time.Parse(time.RFC3339, git("log", "-1", "--format=%cI"))
	testenv.Check(b, err)
	const day = 24 * time.Hour
	end := latest.UTC().Truncate(day)
	for b.Loop() {
		p, previous := newSignedPack(b), ""
		var sum, sumOfGit, worst float64
		for midnight := end.Add(-time.Duration(setting("HISTORY", 14)) * day); !midnight.After(end); midnight = midnight.Add(day) {
			stamp := midnight.Format(time.RFC3339)
			commit := git("rev-list", "-1", "--first-parent", "--before", stamp, "HEAD")
			if commit == previous {
				continue
			}
			// What changed gets the time of a daily checkout.
			git("--work-tree", tree, "read-tree", "--reset", "-u", commit)
			testenv.Run(b, "find", tree, "-newermt", stamp, "-exec", "touch", "-hd", stamp, "{}", "+")
			git("--work-tree", tree, "update-index", "-q", "--refresh")
			p.publish(tree)
			if p.sync(); previous != "" {
				const script = `printf '%s\n^%s\n' "$1" "$2" | git -C "$0" pack-objects -q --revs --thin --delta-base-offset --stdout`
				own, thin := float64(p.Bytes()), float64(len(testenv.Run(b, "sh", "-c", script, repository, commit, previous)))
				fmt.Printf("  %s: %6.0f bytes, %.2f of git's %.0f\n", midnight.Add(-day).Format(time.DateOnly), own, own/thin, thin)
				sum, sumOfGit, worst = sum+own, sumOfGit+thin, max(worst, own/thin)
			}
			previous = commit
		}
		b.ReportMetric(sum/sumOfGit, "all/git")
		b.ReportMetric(worst, "worst-day/git")
	}
}

// BenchmarkDeltapackSmallChange changes one small file of the corpus in each round. The
// publisher's peer is a find that stats the tree.
func BenchmarkDeltapackSmallChange(b *testing.B) {
	tree, p := openCorpus(b).tree(b, "day1"), newSignedPack(b)
	changed := filepath.Join(tree, filepath.Dir(fileNames(b, tree)[0]), "changed")
	defer os.Remove(changed)
	time.Sleep(2 * time.Second) // The publisher's cache leaves out younger files.
	first, download := p.publish(tree), p.sync()
	rounds, before := int64(setting("ROUNDS", 3)), bytesIn(b, p.Dir)
	var find, publisher, client expense
	for range rounds {
		testenv.WriteFile(b, changed, fmt.Append(nil, "v", p.version))
		measure(b, "find", tree, "-size", "+100G")
		find.add(measure(b, "find", tree, "-size", "+100G"))
		publisher.add(p.publish(tree))
		client.add(p.sync())
	}
	b.ReportMetric(publisher.processor.Seconds()/find.processor.Seconds(), "publisher/find")
	p.report("publisher-cpu-ms", publisher.processor.Milliseconds()/rounds)
	p.report("publisher-memory-B", publisher.memory)
	p.report("mirror-growth-B", (bytesIn(b, p.Dir)-before)/rounds)
	p.report("client-cpu-ms", client.processor.Milliseconds()/rounds)
	p.report("client-written-B", client.written/rounds)
	p.report("client-fetched-B", p.Bytes())
	p.report("first-publish-cpu-ms", first.processor.Milliseconds())
	p.report("first-publish-memory-B", first.memory)
	p.report("download-cpu-ms", download.processor.Milliseconds())
	p.report("download-memory-B", download.memory)
}

// BenchmarkDeltapackInsertion inserts eight bytes in 200 MB, for a client that can use the
// patch and for one that is too far behind.
func BenchmarkDeltapackInsertion(b *testing.B) {
	const size = 200_000_000
	tree, data := b.TempDir(), Incompressible(1, size)
	for b.Loop() {
		p := newSignedPack(b)
		testenv.WriteFile(b, tree+"/file", []byte(data))
		p.publish(tree, "--keep", "1")
		p.sync()
		behind := CopyOfDir(b, p.cache)
		testenv.WriteFile(b, tree+"/file", []byte(data[:size/2]+"inserted"+data[size/2:]))
		p.publish(tree, "--keep", "1")
		p.sync()
		p.report("patched-B", p.Bytes())
		p.publish(tree, "--keep", "1")
		p.cache = behind
		p.sync()
		p.report("without-patch-B", p.Bytes())
	}
}

// BenchmarkDeltapackFirstFile mounts the corpus lazily and reads one file, for 20 files in turn.
func BenchmarkDeltapackFirstFile(b *testing.B) {
	const tries = 20
	tree, p := openCorpus(b).tree(b, "day1"), newSignedPack(b)
	p.publish(tree)
	for b.Loop() {
		var sum, most, requests int64
		for _, name := range fileNames(b, tree)[:tries] {
			p.Reset()
			m := MountSource(b, p.URL, "--keyring", p.keyring, "--lazy")
			m.Read(name)
			m.Unmount()
			sum, most, requests = sum+p.Bytes(), max(most, p.Bytes()), requests+int64(len(p.Requests()))
		}
		p.report("mean-B", sum/tries)
		p.report("most-B", most)
		p.report("requests", requests/tries)
	}
}

// BenchmarkDeltapackYear publishes a version a day, of a tenth of the corpus's size, and
// compares the first download of the last with that from a new mirror.
func BenchmarkDeltapackYear(b *testing.B) {
	dir, p, fresh := b.TempDir(), newSignedPack(b), newSignedPack(b)
	tree, err := gentree.Generate(dir, setting("FILES", gentree.GentooFiles)/10, 1)
	testenv.Check(b, err)
	for b.Loop() {
		for range setting("DAYS", 365) {
			testenv.Check(b, tree.NextDay(0.01))
			p.publish(dir)
		}
	}
	fresh.publish(dir)
	fresh.sync()
	p.sync()
	b.ReportMetric(float64(p.Bytes())/float64(fresh.Bytes()), "download/fresh")
	b.ReportMetric(float64(bytesIn(b, p.Dir))/float64(bytesIn(b, fresh.Dir)), "mirror/fresh")
	p.report("requests", int64(len(p.Requests())))
}

// BenchmarkDeltapackPeers reads and switches a deltapack mount, beside deltafs on a zstd image.
func BenchmarkDeltapackPeers(b *testing.B) {
	c := openCorpus(b)
	days, names := []string{c.tree(b, "day1"), c.tree(b, "day2")}, fileNames(b, c.tree(b, "day1"))
	formats := map[string][]string{"deltapack": nil, "squashdelta": {"--compression", "zstd"}}
	site := func(format string) string {
		return c.once(b, format+"-zstd", func(path string) {
			for i, day := range days {
				args := []string{"publish", day, path, "--format", format, "--name", "bench", "--version", fmt.Sprint(i + 1)}
				measure(b, Binary, append(args, formats[format]...)...)
			}
		})
	}
	b.Run("read", func(b *testing.B) {
		both := []driver{deltafsDriver(b, "deltapack", site("deltapack")), deltafsDriver(b, "image", site("squashdelta"))}
		compare(b, "deltapack, beside deltafs on a zstd image", both, statAll(b), readAll(b), readRandom(b, fileNames(b, days[1])))
	})
	for format := range formats {
		b.Run("switch/"+format, func(b *testing.B) {
			m := MountSource(b, site(format))
			Deltafs(b, "pin", m.Dir, "1")
			Deltafs(b, "unpin", m.Dir)
			benchmarkSwitch(b, []*Mount{m}, "Switching on a "+format+" mirror with zstd", names)
		})
	}
}

// BenchmarkDeltapackPython starts the installation that DELTAFS_BENCH_PYTHON names from an
// empty lazy mount, 30 ms away at 100 Mbit/s. Its peer downloads first.
func BenchmarkDeltapackPython(b *testing.B) {
	installation := os.Getenv("DELTAFS_BENCH_PYTHON")
	if installation == "" {
		b.Skip("DELTAFS_BENCH_PYTHON names no directory that holds bin/python3")
	}
	testenv.NeedMounts(b)
	p, dir, profile := newSignedPack(b), b.TempDir(), filepath.Join(b.TempDir(), "python")
	start := func(flags ...string) (took float64, link *distantLink) {
		link = newDistantLink(b, p.Dir, 30*time.Millisecond, 100e6/8)
		return startPythonFrom(b, link.URL, flags...).Seconds(), link
	}
	p.publish(installation)
	eager, whole := start()
	report := func(name string) {
		took, link := start("--lazy")
		b.ReportMetric(took/eager, name+"/eager-time")
		b.ReportMetric(float64(link.bytes.Load())/float64(whole.bytes.Load()), name+"/eager-bytes")
		p.report(name+"-requests", link.requests.Load())
	}
	for b.Loop() {
		report("lazy")
		Deltafs(b, "profile", installation, dir, profile, "--", "env", "-i", "PYTHONHOME="+dir, "LD_LIBRARY_PATH="+dir+"/lib",
			dir+"/bin/python3", "-c", "import argparse, asyncio, decimal, json, logging, sqlite3, ssl, subprocess")
		p.publish(installation, "--profile", profile)
		report("profile")
	}
	p.report("eager-B", whole.bytes.Load())
	b.ReportMetric(eager, "eager-s")
}
