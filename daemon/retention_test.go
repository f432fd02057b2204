package daemon

import (
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestVersionOfAMountThatNothingBringsBackIsForgotten(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	tree, mirror, dir := t.TempDir(), t.TempDir(), t.TempDir() // No fstab has a line for dir.
	testenv.WriteFile(t, filepath.Join(tree, "file"), []byte("text"))
	_, err := delta.Publish(t.Context(), delta.PublishOptions{Source: tree, Mirror: mirror, Format: delta.Deltapack, Name: "repo", Version: "1"})
	testenv.Check(t, err)
	syncer, err := delta.Open(delta.Options{Source: mirror, Cache: t.TempDir()})
	testenv.Check(t, err)
	defer syncer.Close()
	lease, err := syncer.Fetch(t.Context(), "1", delta.FetchOptions{})
	testenv.Check(t, err)
	defer lease.Close()

	d, past, future := &daemon{syncer: syncer, log: slog.New(slog.DiscardHandler)}, time.Now().AddDate(0, 0, -1), time.Now().AddDate(0, 0, 1)
	for situation, test := range map[string]struct {
		expiries map[string]time.Time
		started  time.Time
		kept     bool
	}{
		"not mounted yet":    {nil, time.Now(), true},
		"never mounted":      {nil, past, false},
		"just unmounted":     {map[string]time.Time{dir: future}, past, true},
		"unmounted long ago": {map[string]time.Time{dir: past}, time.Now(), false},
	} {
		testenv.Check(t, lease.Retain(dir))
		d.forgetUnmounted(test.expiries, test.started)
		if _, kept := syncer.Retained()[dir]; kept != test.kept {
			t.Errorf("%s: the version is kept: %t", situation, kept)
		}
	}
}
