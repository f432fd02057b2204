package git_test

import (
	"encoding/hex"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gitrepo"
)

// rawTree stores a tree that git would not make. Each entry is "MODE NAME ID".
func rawTree(repo *gitrepo.Repo, entries ...string) string {
	var data []byte
	for _, entry := range entries {
		split := strings.LastIndexByte(entry, ' ')
		id, _ := hex.DecodeString(entry[split+1:])
		data = append(append(data, entry[:split]+"\x00"...), id...)
	}
	return repo.Pipe(data, "hash-object", "-t", "tree", "--literally", "-w", "--stdin")
}

func TestBadTreesChangeNothing(t *testing.T) {
	t.Parallel()
	repo, first := newRepo(t)
	c := follow(t, delta.Options{Source: repo.Dir})
	c.syncTo(first)
	blobOf := func(text string) string { return repo.Pipe([]byte(text), "hash-object", "-w", "--stdin") }
	blob, dir := blobOf("text"), repo.Git("rev-parse", "HEAD:dir")
	bomb := rawTree(repo, "100644 file "+blob)
	for range 12 {
		var entries []string
		for i := range 10 {
			entries = append(entries, fmt.Sprint("40000 ", i, " ", bomb))
		}
		bomb = rawTree(repo, entries...)
	}
	repo.Git("update-index", "--add", "--cacheinfo", "100644,"+blob+","+strings.Repeat("d/", 1025)+"file")
	for cause, tree := range map[string]string{
		`".."`:                      rawTree(repo, "40000 .. "+dir),
		`"sub": invalid git data`:   rawTree(repo, "40000 sub "+rawTree(repo, "40000 .Git "+dir)),
		"twice":                     rawTree(repo, "120000 a "+blob, "40000 a "+dir),
		"more than 5000000 entries": bomb,
		"1024 directories deep":     repo.Git("write-tree"),
		"holds a NUL":               rawTree(repo, "120000 link "+blobOf("a\x00b")),
		"target is empty":           rawTree(repo, "120000 link "+blobOf("")),
		"more than 4095 bytes":      rawTree(repo, "120000 link "+blobOf(strings.Repeat("a", 4096))),
	} {
		repo.Git("update-ref", "HEAD", first)
		repo.CommitTree(tree)
		_ = c.refuses(cause)
	}
	c.expectCheckout(repo)
}

// damage closes the cache, overwrites the middle of the store's first pack or all of it,
// and opens the cache again.
func (c *client) damage(all bool) {
	c.t.Helper()
	testenv.Check(c.t, c.Close())
	packs, _ := filepath.Glob(filepath.Join(c.opts.Cache, "deltafs/*/store/*.pack"))
	data := testenv.ReadFile(c.t, packs[0])
	if data[len(data)/2] ^= 1; all {
		clear(data)
	}
	testenv.Check(c.t, os.WriteFile(packs[0], data, 0))
	c.reopen()
}

func TestDamageIsDownloadedAgain(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	server := repo.Serve(2)
	c := follow(t, delta.Options{Source: server.URL, Keep: 1})
	testenv.Check(t, os.Symlink("target", filepath.Join(repo.Dir, "link")))
	large := noise(2, 500_000)
	c.syncTo(repo.Commit(map[string]string{"large": large, "empty": ""}))
	c.syncTo(repo.Commit(map[string]string{"new": "2"}))
	_, times := c.read()
	verify := func(repair bool) delta.Verification {
		t.Helper()
		lease, err := c.Lease("")
		testenv.Check(t, err)
		defer lease.Close()
		result, err := lease.Verify(t.Context(), repair)
		testenv.Check(t, err)
		return result
	}
	if result := verify(false); result.Checked < 520_000 || result.Damaged > 0 {
		t.Fatalf("a sound cache gave %+v", result)
	}
	c.damage(false)
	if result := verify(true); result.Damaged == 0 || result.Repaired != result.Damaged || verify(false).Damaged > 0 {
		t.Errorf("the repair gave %+v", result)
	}
	if _, after := c.read(); !maps.Equal(after, times) {
		t.Errorf("the times went from %v to %v", times, after)
	}
	// This takes directories too, and a reader is the first to find out.
	c.damage(true)
	server.Packs.Store(0)
	if c.expectCheckout(repo); verify(false).Damaged > 0 || server.Packs.Load() != 1 {
		t.Errorf("reading took %d packs, and must repair all with one", server.Packs.Load())
	}
}

func TestUpdateOfADamagedVersionTakesTheWholeCommit(t *testing.T) {
	t.Parallel()
	for _, all := range []bool{false, true} {
		repo, _ := newRepo(t)
		c := follow(t, delta.Options{Source: repo.Serve(0).URL})
		large := noise(2, 500_000)
		c.syncTo(repo.Commit(map[string]string{"large": large}))
		c.damage(all)
		c.syncTo(repo.Commit(map[string]string{"large": large + "more"}))
		if said := c.warnings(); !strings.Contains(said, "the whole commit is downloaded") {
			t.Errorf("the warnings are %q", said)
		}
		c.expectCheckout(repo)
	}
}
