package mountspec

import (
	"log/slog"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
)

func cacheOf(t *testing.T, source, given string) string {
	t.Helper()
	c, err := Spec{Options: delta.Options{Source: "http://127.0.0.1/" + source, Cache: given}}.Resolved()
	testenv.Check(t, err)
	return c.Cache
}

func TestOnlyAQueryThatChoosesARepositoryChangesTheCache(t *testing.T) {
	for _, c := range []struct {
		a, b   string
		shared bool
	}{
		{"metalink?id=secret", "metalink?id=b", false},
		{"mirrors.php?repo=a", "mirrors.php?repo=b", false},
		{"mirrors.php?repo=a&token=secret", "mirrors.php?token=new&repo=a", true},
		{"tree?token=secret", "tree", true},
	} {
		for _, given := range []string{"", t.TempDir()} {
			if a, b := cacheOf(t, c.a, given), cacheOf(t, c.b, given); (a == b) != c.shared || strings.Contains(a, "secret") {
				t.Errorf("%s has %s, and %s has %s", c.a, a, c.b, b)
			}
		}
	}
}

func TestCacheFilledWithoutRegardToTheQueryStaysInUse(t *testing.T) {
	dir := t.TempDir()
	testenv.WriteFile(t, filepath.Join(dir, "deltafs/default/generations/a"), nil)
	testenv.WriteFile(t, filepath.Join(dir, "deltafs/default/state.json"), []byte(`{"cache_format": 1, "source": "http://127.0.0.1/tree"}`))
	if got := cacheOf(t, "tree?repo=a", dir); got != dir {
		t.Errorf("the cache is %s", got)
	}
}

func TestReloadPutsNoOtherRepositoryInAListsCache(t *testing.T) {
	var old, fresh Spec
	old.Source, fresh.Source = "http://127.0.0.1/metalink?repo=a", "http://127.0.0.1/metalink?repo=b"
	if got := fresh.KeepingMountOf(old, slog.New(slog.DiscardHandler)); got.Source != old.Source {
		t.Errorf("the source is %s", got.Source)
	}
}

func TestSharingIgnoresNoCacheSize(t *testing.T) {
	spec := func(version string, size int64) Spec {
		return Spec{Options: delta.Options{Source: "http://127.0.0.1/tree", CacheSize: size}, View: View{Version: version}}
	}
	for i, c := range []struct {
		first, second Spec
		admitted      bool
	}{
		{spec("", 0), spec("1", 1<<20), false},
		{spec("1", 1<<20), spec("", 0), false},
		{spec("1", 0), spec("2", 1<<20), false},
		{spec("", 1<<20), spec("1", 1<<20), true},
		{spec("", 1<<20), spec("1", 0), true},
		{spec("1", 0), spec("", 1<<20), true},
	} {
		if err := c.first.Admit(c.second, false); (err == nil) != c.admitted {
			t.Errorf("case %d: %v", i, err)
		}
	}
}
