package git_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gitrepo"
)

func TestEachVersionEqualsGitsCheckout(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol int) {
		for _, algorithm := range []string{"sha1", "sha256"} {
			repo, _ := newRepo(t, "--object-format="+algorithm)
			server := repo.Serve(protocol)
			large := noise(2, 400_000) + string(make([]byte, 600_000)) + noise(3, 300_000)
			files := map[string]string{"large": large, "empty": "", "a.b": "x", "a/b": "x", "a-b": "y", "caf\xe9 \n\"": "z", "old/deep/er/file": noise(4, 5000)}
			for i := range 700 { // Several pages, and a tree that is cut into chunks.
				files[fmt.Sprintf("wide/%0200d", i)] = fmt.Sprint(i % 3)
			}
			c := follow(t, delta.Options{Source: server.URL})
			if report := c.syncTo(repo.Commit(files)); report.Route != "download" || report.Name != "repo" {
				t.Errorf("the first sync gave %+v", report)
			}
			c.expectCheckout(repo)
			for _, change := range []string{
				"echo more >>large; echo more >>dir/file; ln -s ../a.b a/link; chmod +x a.b; echo new >wide/new",
				"mv old new; cp large copy; mv a/link link; : >empty2; cp -r wide wider",
				"rm -r a-b a link; mkdir a-b link; printf ../a.b >a-b/was-a-target; echo file >a; ln -s x link/x; rm wide/*7",
				"rm -r wider new; echo again >>copy",
				"git rm -qrf .",
				"echo back >file",
			} {
				testenv.Run(t, "sh", "-ec", `cd "$0"; `+change, repo.Dir)
				c.reopen()
				server.Sent.Store(0)
				server.Packs.Store(0)
				report := c.syncTo(repo.Commit(nil))
				if c.expectCheckout(repo); report.Route != "delta" || report.Fetched > 9000 || report.Fetched != server.Sent.Load() || server.Packs.Load() != 1 {
					t.Errorf("%s: %+v, from %d bytes in %d packs", change, report, server.Sent.Load(), server.Packs.Load())
				}
				if strings.HasPrefix(change, "echo more") && report.Reused < int64(len(large))*3/4 {
					t.Errorf("of a large file that grew, only %d bytes count as reused", report.Reused)
				}
			}
			c.reopen()
			if report := c.syncTo(repo.Git("rev-parse", "HEAD")); report.Changed || server.Packs.Load() != 1 || c.warnings() != "" {
				t.Errorf("with nothing new: %+v, after %d packs", report, server.Packs.Load())
			}
		}
	})
}

func TestOnlyWhatChangedGetsTheCommitsTime(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	c := follow(t, delta.Options{Source: repo.Dir})
	c.syncTo(repo.Commit(map[string]string{"a/same": "1", "a/edited": "1", "b/same": "1"}))
	first := repo.Clock.Unix()
	c.syncTo(repo.Commit(map[string]string{"a/edited": "2", "a/copy": "1"}))
	_, times := c.read()
	for path, time := range times {
		want := first
		if strings.Contains(" . a a/edited a/copy ", " "+path+" ") {
			want = repo.Clock.Unix()
		}
		if time != want {
			t.Errorf("%s has the time %d, want %d", path, time, want)
		}
	}
}

func TestRefs(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol int) {
		repo, first := newRepo(t)
		url := repo.Serve(protocol).URL
		repo.Git("branch", "stable")
		repo.Git("tag", "light")
		repo.Tag("v1", first)
		repo.Tag("nested", "v1")
		repo.Git("tag", "tree", "HEAD^{tree}")
		second := repo.Commit(map[string]string{"new": "2"})
		repo.Git("branch", "stable-next")
		repo.Git("tag", "stable")
		for ref, want := range map[string]string{"": second, "stable": first, "refs/tags/stable": second, "light": first, "v1": first, "nested": first, second: second} {
			c := follow(t, delta.Options{Source: url, Ref: ref})
			c.syncTo(want)
			c.expectCheckout(repo)
		}
		_ = follow(t, delta.Options{Source: url, Ref: "stab"}).refuses("no refs/heads/stab and no refs/tags/stab")
		_ = follow(t, delta.Options{Source: url, Ref: "tree"}).refuses("not to a commit")
		_ = follow(t, delta.Options{Source: gitrepo.New(t).Serve(protocol).URL}).refuses("is empty")

		// The pack of a new tag on a kept commit holds only the tag.
		c := follow(t, delta.Options{Source: url, Ref: "v1"})
		c.syncTo(first)
		repo.Tag("v1", first)
		c.syncTo(first)
		repo.Tag("v1", second)
		c.syncTo(second)
		c.expectCheckout(repo)
	})
}

func TestAnotherRefHasAHistoryOfItsOwn(t *testing.T) {
	t.Parallel()
	repo, first := newRepo(t)
	repo.Git("tag", "old")
	c := follow(t, delta.Options{Source: repo.Dir})
	c.syncTo(repo.Commit(map[string]string{"new": "2"}))
	c.opts.Ref = "old"
	c.reopen()
	if lease, err := c.Lease(""); err == nil {
		lease.Close()
		t.Error("the other branch is served")
	}
	if report := c.syncTo(first); report.Fetched > 2000 {
		t.Errorf("got %+v", report)
	}
	c.expectCheckout(repo)
}

func TestWrongRefIsWrongUsage(t *testing.T) {
	t.Parallel()
	for _, opts := range []delta.Options{{Ref: "a\nwant x"}, {Ref: "main~1"}, {Ref: "main", Format: delta.Deltapack}, {Ref: "main", Match: "a-@v"}} {
		opts.Source, opts.Cache = t.TempDir(), t.TempDir()
		if _, err := delta.Open(opts); !errors.Is(err, delta.ErrOptions) {
			t.Errorf("%+v: %v", opts, err)
		}
	}
}

func TestRollbackAndPinNeedNoServer(t *testing.T) {
	t.Parallel()
	repo, first := newRepo(t)
	c := follow(t, delta.Options{Source: repo.Dir})
	c.syncTo(first)
	second := repo.Commit(map[string]string{"dir/file": "2"})
	c.syncTo(second)
	testenv.Check(t, os.Rename(repo.Dir+"/.git", repo.Dir+"/away"))
	if report, err := c.Rollback(t.Context(), ""); err != nil || report.Version != first[:12] {
		t.Errorf("rollback gave %+v, %v", report, err)
	}
	if report, err := c.Pin(t.Context(), second); err != nil || report.Version != second[:12] {
		t.Errorf("a pin by the full name gave %+v, %v", report, err)
	}
}

func TestWhatIsNotServedIsNamed(t *testing.T) {
	t.Parallel()
	repo, first := newRepo(t)
	repo.Commit(map[string]string{"media/film": "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n", "crlf": "a\n", ".gitattributes": "crlf eol=crlf\n"})
	repo.Git("update-index", "--add", "--cacheinfo", "160000,"+first+",vendor/lib")
	c := follow(t, delta.Options{Source: repo.Dir, Lazy: true})
	c.syncTo(repo.CommitTree(repo.Git("write-tree")))
	said := c.warnings()
	for _, want := range []string{`empty directories: \"vendor/lib\"`, `their pointers: \"media/film\"`, "downloaded first"} {
		if !strings.Contains(said, want) {
			t.Errorf("no word of %s in\n%s", want, said)
		}
	}
	if paths, _ := c.read(); paths["vendor/lib"] != "directory" || paths["crlf"] != describeFile(false, []byte("a\n")) {
		t.Errorf("got %v", paths)
	}
}

func TestCacheKeepsNoHistory(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	c := follow(t, delta.Options{Source: repo.Dir})
	testenv.Check(t, os.Symlink("target", filepath.Join(repo.Dir, "link")))
	repo.Commit(map[string]string{"large": noise(1, 300_000)})
	for day := range byte(12) {
		c.syncTo(repo.Commit(map[string]string{"small": noise(day, 100_000), "news": noise(day+100, 200_000)}))
	}
	if used, _ := c.CacheUse(); used > 1_300_000 {
		t.Errorf("the cache takes %d bytes for two versions of 620,000 that share half", used)
	}
	// What only git's next pack needs has outlived the collections too.
	testenv.Run(t, "sh", "-ec", `cd "$0"; mv link large dir`, repo.Dir)
	if report := c.syncTo(repo.Commit(nil)); report.Fetched > 2000 || c.warnings() != "" {
		t.Errorf("a move gave %+v", report)
	}
	c.expectCheckout(repo)
}

func TestNothingIsEvictedFromABoundedCache(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	c := follow(t, delta.Options{Source: repo.Dir, Lazy: true, CacheSize: 8 << 20})
	c.syncTo(repo.Commit(map[string]string{"a": noise(1, 3<<20)}))
	repo.Commit(map[string]string{"b": noise(2, 6<<20)})
	_ = c.refuses("--cache-size")
	repo.Git("reset", "--hard", "HEAD~1")
	want := repo.Checkout("HEAD")
	testenv.Check(t, os.RemoveAll(repo.Dir))
	if paths, _ := c.read(); paths["a"] != describeFile(false, testenv.ReadFile(t, want+"/a")) {
		t.Errorf("got %v", paths)
	}
}
