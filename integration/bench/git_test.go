package bench

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gitrepo"
)

// gitSite serves the commits of a repository, one at a time, and never writes to that.
type gitSite struct {
	*gitrepo.Server
	b   *testing.B
	dir string
}

func newGitSite(b *testing.B, repository string) gitSite {
	s := gitSite{b: b, dir: b.TempDir()}
	testenv.Run(b, "git", "clone", "--quiet", "--bare", "--shared", repository, s.dir)
	s.git("symbolic-ref", "HEAD", "refs/heads/bench")
	s.Server = gitrepo.Serve(b, s.dir, 2)
	return s
}

func (s gitSite) git(args ...string) string {
	return strings.TrimSpace(testenv.Run(s.b, "git", append([]string{"-C", s.dir}, args...)...))
}

func (s gitSite) offer(commit string) { s.git("update-ref", "HEAD", commit) }

func diskUsed(b *testing.B, dir string) (bytes float64) {
	_, err := fmt.Sscan(testenv.Run(b, "du", "-s", "--block-size=1", dir), &bytes)
	testenv.Check(b, err)
	return bytes
}

// repository returns a bare one, with a commit for each tree.
func (c corpus) repository(b *testing.B, name string, trees ...string) string {
	const script = `git init -q --bare "$0"; export GIT_DIR=$0; for day; do git --work-tree "$day" add -Af
		git -c gc.auto=0 -c user.name=Test -c user.email=test@example.invalid --work-tree "$day" commit -qm day; done; git gc -q`
	return c.once(b, name, func(dir string) { measure(b, "sh", append([]string{"-ec", script, dir}, trees...)...) })
}

// twoCommits returns the repository in DELTAFS_BENCH_GIT with the commits in
// DELTAFS_BENCH_GIT_RANGE, such as OLD..NEW, or else one of the corpus's two days.
func twoCommits(b *testing.B) (site gitSite, old, next string) {
	repository := os.Getenv("DELTAFS_BENCH_GIT")
	if repository == "" {
		c := openCorpus(b)
		repository = c.repository(b, "repo.git", c.tree(b, "day1"), c.tree(b, "day2"))
	}
	commits := strings.Fields(testenv.Run(b, "git", "-C", repository, "rev-parse", cmp.Or(os.Getenv("DELTAFS_BENCH_GIT_RANGE"), "HEAD~1..HEAD")))
	return newGitSite(b, repository), strings.TrimPrefix(commits[1], "^"), commits[0]
}

// BenchmarkGitUpdate mounts one commit and syncs to the next. Its peer is git, with a
// shallow clone, and then a shallow fetch and a reset. The server's work counts for neither.
func BenchmarkGitUpdate(b *testing.B) {
	site, old, next := twoCommits(b)
	type step struct{ seconds, bytes float64 }
	run := func(commit string, work func() time.Duration) step {
		site.offer(commit)
		site.Sent.Store(0)
		return step{work().Seconds(), float64(site.Sent.Load())}
	}
	report := func(name string, own, git float64, unit string) {
		b.ReportMetric(own, name+"-"+unit)
		b.ReportMetric(own/git, name+"-"+unit+"/git")
	}
	for b.Loop() {
		clone := filepath.Join(b.TempDir(), "clone")
		gitFirst := run(old, func() time.Duration { return measure(b, "git", "clone", "-q", "--depth=1", site.URL, clone).processor })
		// git reads all files again that are as new as its index, which a day later none is.
		time.Sleep(time.Second)
		measure(b, "git", "-C", clone, "status")
		gitUpdate := run(next, func() time.Duration {
			return measure(b, "sh", "-ec", `cd "$0"; git fetch -q --depth=1; git reset -q --hard FETCH_HEAD`, clone).processor
		})
		m := NewMount(b, site.URL, "--no-verify")
		var pid int
		first := run(old, func() time.Duration {
			command := measure(b, m.Program, m.Args()...).processor
			status := m.Status()
			pid = status.PID
			return command + processorTime(b, status.KeeperPID) + processorTime(b, pid)
		})
		update := run(next, func() time.Duration {
			before := processorTime(b, pid)
			return measure(b, Binary, "sync", m.Dir).processor + processorTime(b, pid) - before
		})
		report("first", first.bytes/1e6, gitFirst.bytes/1e6, "MB")
		report("update", update.bytes/1e6, gitUpdate.bytes/1e6, "MB")
		report("first", first.seconds, gitFirst.seconds, "cpu-s")
		report("update", update.seconds, gitUpdate.seconds, "cpu-s")
		report("disk", diskUsed(b, m.Cache)/1e6, diskUsed(b, clone)/1e6, "MB")
		b.ReportMetric(float64(MemoryKB(b, pid, "VmHWM"))/1000, "memory-MB")
		ExpectSameContent(b, m.Dir, clone, ".git")
	}
}

// BenchmarkGitRead reads a mount of a git repository, beside one of the same tree as deltapack.
func BenchmarkGitRead(b *testing.B) {
	site, _, next := twoCommits(b)
	site.offer(next)
	m, mirror := MountSource(b, site.URL, "--no-verify"), b.TempDir()
	b.Setenv("XDG_CACHE_HOME", b.TempDir())
	measure(b, Binary, "publish", m.Dir, mirror, "--name", "bench", "--version", "1")
	names := fileNames(b, m.Dir)
	both := []driver{driverOf("git", m), deltafsDriver(b, "deltapack", mirror)}
	compare(b, "git, beside deltapack", both, statAll(b), readAll(b), readRandom(b, names))
}

// BenchmarkGitYear follows the last 365 days of the repository in DELTAFS_BENCH_GIT, and
// compares the cache with a fresh one.
func BenchmarkGitYear(b *testing.B) {
	repository := os.Getenv("DELTAFS_BENCH_GIT")
	if repository == "" {
		b.Skip("DELTAFS_BENCH_GIT names no repository")
	}
	site := newGitSite(b, repository)
	var days []string
	var last string
	history := testenv.Run(b, "env", "TZ=UTC", "git", "-C", repository, "log", "--first-parent", "--date=short-local", "--format=%cd %H")
	for line := range strings.Lines(history) {
		if day, commit, _ := strings.Cut(strings.TrimSpace(line), " "); (last == "" || day < last) && len(days) <= setting("HISTORY", 365) {
			days, last = append([]string{commit}, days...), day
		}
	}
	for b.Loop() {
		aged, fresh := b.TempDir(), b.TempDir()
		var updates expense
		var worst float64
		for i, commit := range days {
			site.offer(commit)
			updates.add(measure(b, Binary, "sync", site.URL, "--no-verify", "--cache", aged))
			if i >= len(days)-30 {
				testenv.Check(b, os.RemoveAll(fresh))
				measure(b, Binary, "sync", site.URL, "--no-verify", "--cache", fresh)
				worst = max(worst, diskUsed(b, aged)/diskUsed(b, fresh))
			}
		}
		b.ReportMetric(float64(len(days)-1), "updates")
		b.ReportMetric(float64(updates.processor.Milliseconds())/float64(len(days)), "update-cpu-ms")
		b.ReportMetric(diskUsed(b, fresh)/1e6, "fresh-MB")
		b.ReportMetric(diskUsed(b, aged)/diskUsed(b, fresh), "aged/fresh")
		b.ReportMetric(worst, "worst-of-last-30/fresh")
	}
}
