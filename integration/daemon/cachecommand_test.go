package daemon

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestCacheCommandListsAndRemovesOnlyWhatIsUnused(t *testing.T) {
	t.Parallel()
	server := ImageMirror(t, WriteTree(t, Blobs(1)))
	m := MountSource(t, server.URL, "--no-verify")
	listed := Decode[[]struct {
		delta.Cached
		Bytes int64
		InUse bool `json:"in_use"`
	}](t, Deltafs(t, "cache", m.Cache, "--json").Stdout)
	if len(listed) != 1 || listed[0].Source != server.URL || listed[0].Version != "1" || !listed[0].InUse || listed[0].Bytes/BlobSize != 6 {
		t.Errorf("%+v", listed)
	}
	Fails(t, "in use", "cache", "remove", m.Cache)
	if err := delta.RemoveCache(m.Cache); err == nil {
		t.Fatal("a locked cache was removed")
	}
	Fails(t, "not a cache", "cache", "remove", server.Dir)

	m.Unmount()
	testenv.WriteFile(t, filepath.Join(m.Cache, "notes"), nil)
	Deltafs(t, "cache", "remove", m.Cache)
	if left, _ := os.ReadDir(m.Cache); len(left) != 1 || left[0].Name() != "notes" {
		t.Errorf("the directory holds %v", left)
	}
}

func TestCachePruneSparesWhatIsInUseOrPinnedOrRecent(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	server, home := ImageMirror(t, WriteTree(t, Files{"a": "1"})), t.TempDir()
	// The default place is replaced for the one command, in a namespace of its own.
	inDefaultPlace := func(args ...string) string {
		script := `mount --bind "$0" /var/cache && exec "$@"`
		result := Finish(t, Command(t, "unshare", append([]string{"-m", "sh", "-c", script, home, Binary, "cache"}, args...)...))
		if result.Code != 0 {
			t.Fatalf("%q: %+v", args, result)
		}
		return result.Stdout
	}
	for _, name := range []string{"mounted", "pinned", "unused"} {
		m := NewMount(t, server.URL, "--no-verify")
		m.Cache = filepath.Join(home, "deltafs", name)
		if m.Start(); name == "pinned" {
			Deltafs(t, "pin", m.Dir)
		}
		if name != "mounted" {
			m.Unmount()
		}
	}
	expectLeft := func(want ...string) {
		t.Helper()
		var left []string
		entries, _ := os.ReadDir(filepath.Join(home, "deltafs"))
		for _, entry := range entries {
			left = append(left, entry.Name())
		}
		if !slices.Equal(left, want) {
			t.Errorf("%q are left, want %q", left, want)
		}
	}
	if listing := inDefaultPlace(); !strings.Contains(listing, "/var/cache/deltafs/unused") || !strings.Contains(listing, server.URL) {
		t.Errorf("the list is\n%s", listing)
	}
	inDefaultPlace("prune", "--dry-run")
	inDefaultPlace("prune", "--unused-for", "30d")
	expectLeft("mounted", "pinned", "unused")
	elsewhere := filepath.Join(t.TempDir(), "cache")
	testenv.Run(t, "sh", "-ec", `cp -a "$0/unused" "$1"; ln -s "$1" "$0/moved"`, filepath.Join(home, "deltafs"), elsewhere)
	inDefaultPlace("prune")
	expectLeft("mounted", "moved", "pinned")
	testenv.Run(t, "test", "-d", elsewhere)
}

func TestVerifySaysWhenALazyMountIsIncomplete(t *testing.T) {
	t.Parallel()
	_, _, m := lazyBlobs(t)
	for _, complete := range []bool{false, true} {
		report := Decode[struct {
			Complete *bool
			Checked  int64
		}](t, Deltafs(t, "verify", m.Dir, "--json").Stdout)
		text := Deltafs(t, "verify", m.Dir).Stdout
		if report.Complete == nil || *report.Complete != complete || report.Checked == 0 || strings.Contains(text, "incomplete") == complete {
			t.Errorf("complete is %v, and verify says %+v and %q", complete, report, text)
		}
		Deltafs(t, "prefetch", m.Dir)
	}
}

func TestCacheOfAFailedMountIsNotCalledSynced(t *testing.T) {
	m := NewMount(t, t.TempDir())
	Fails(t, "holds no mirror", m.Args()...)
	if got := Deltafs(t, "cache", m.Cache).Stdout; !strings.Contains(got, "never synced") {
		t.Errorf("got\n%s", got)
	}
}
