package delta

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/snapshot"
)

// withHistory runs a test for the formats whose mirrors offer earlier versions.
func withHistory(t *testing.T, test func(*testing.T, Format)) {
	for _, format := range []Format{SquashDelta, Speedupdate, Deltapack} {
		t.Run(string(format), func(t *testing.T) {
			t.Parallel()
			test(t, format)
		})
	}
}

func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

func (f *follower) fetch(version string) *Lease {
	f.t.Helper()
	lease, err := f.Fetch(f.t.Context(), version, FetchOptions{})
	testenv.Check(f.t, err)
	f.t.Cleanup(lease.Close)
	return lease
}

func (f *follower) holdsDirs(want int) {
	f.t.Helper()
	f.generations.all() // Its lock orders the wait after work that images have started.
	if f.generations.background.Wait(); f.generationDirs() != want {
		f.t.Fatalf("%d generations are on disk, want %d", f.generationDirs(), want)
	}
}

func lazily(o *Options) { o.Lazy = true }

func TestFetchedVersionMovesNothingAndStaysWhileLeased(t *testing.T) {
	withHistory(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1", "2")
		f := s.follower(func(o *Options) { o.Keep = 1 })
		f.syncTo("2")
		before := f.cache.State()
		lease := f.fetch("1")
		if after := f.cache.State(); !reflect.DeepEqual(before, after) {
			t.Fatalf("the state changed from %+v to %+v", before, after)
		}
		s.publish("3")
		f.syncTo("3")
		s.server.Set(mirror.Faults{Status: http.StatusNotFound})
		second, err := f.Lease(lease.Version().ID)
		testenv.Check(t, err)
		lease.Close()
		expectContent(t, second, "1")
		second.Close()
		f.holdsDirs(1)
		if _, err := f.Lease("1"); !errors.Is(err, ErrNoVersion) {
			t.Errorf("a lease on the removed version gave %v", err)
		}
	})
}

func TestFetchedVersionIsResumedAfterAKill(t *testing.T) {
	withHistory(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1", "2")
		f := s.follower()
		f.syncTo("2")
		token, killed := f.fetch("1").Token(), t.TempDir()
		testenv.Run(t, "cp", "-a", f.opts.Cache+"/.", killed)
		f.reopen(func(o *Options) { o.Cache = killed })
		lease, err := f.Resume(token, nil)
		testenv.Check(t, err)
		f.syncTo("2")
		s.server.Set(mirror.Faults{Status: http.StatusNotFound})
		expectContent(t, lease, "1")
		lease.Close()
		f.holdsDirs(1)
	})
}

func TestRetainedVersionOpensOfflineUntilForgotten(t *testing.T) {
	withHistory(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1", "2", "3")
		f := s.follower()
		lease := f.fetch("1")
		testenv.Check(t, lease.Retain("/mnt/fixed"))
		lease.Close()
		f.syncTo("3")
		if _, err := f.Rollback(t.Context(), ""); err != nil || len(f.Kept()) != 3 {
			t.Fatalf("%v, with %v kept", err, f.Kept())
		}
		f.serves("2")
		s.server.Set(mirror.Faults{Status: http.StatusNotFound})
		f.reopen()
		lease = f.fetch(f.Retained()["/mnt/fixed"].ID)
		expectContent(t, lease, "1")
		lease.Close()
		stateHas := func(text string) bool {
			return strings.Contains(string(testenv.ReadFile(t, filepath.Join(f.opts.Cache, "deltafs/default/state.json"))), text)
		}
		if !stateHas(`"cache_format": 2`) {
			t.Error("a binary that knows no references would open the cache")
		}
		testenv.Check(t, f.Forget("/mnt/fixed"))
		if f.holdsDirs(2); !stateHas(`"cache_format": 1`) {
			t.Error("the cache has no references, and still needs a binary that knows them")
		}
	})
}

func TestRetainingDropsWhatAnInterruptedFetchLeft(t *testing.T) {
	s := newSite(t, Deltapack, "1", "2")
	f := s.follower()
	testenv.Check(t, os.MkdirAll(f.cache.GenerationDir(cache.KeyOf("deltapack", "0", "")), 0o700))
	f.reopen()
	testenv.Check(t, f.fetch("1").Retain("/mnt"))
	f.holdsDirs(1)
}

func TestIDNamesAVersionToPin(t *testing.T) {
	f := newSite(t, Deltapack, "1", "2").follower()
	offered, err := f.Offered(t.Context())
	testenv.Check(t, err)
	for _, v := range append(offered, offered...) {
		_, err = f.Pin(t.Context(), v.ID)
		testenv.Check(t, err)
		f.serves(v.Version)
	}
}

func TestFetchBelievesOnlyTheCurrentIndex(t *testing.T) {
	s := newSite(t, Deltapack, "1", "2")
	old := s.fork()
	s.publish("3")
	f := s.follower()
	f.syncTo("3")
	for want, mirror := range map[error]*site{ErrNoVersion: s.fork(), ErrBehind: old} {
		s.become(mirror)
		version := map[error]string{ErrNoVersion: "9", ErrBehind: "1"}[want]
		if _, err := f.Fetch(t.Context(), version, FetchOptions{}); !errors.Is(err, want) {
			t.Errorf("version %s gave %v, want %v", version, err, want)
		}
	}
}

func TestFetchAndSyncDoNotWaitForEachOther(t *testing.T) {
	for _, stalled := range []string{"1", "2"} {
		s := newSite(t, SquashDelta, "1", "2")
		f := s.follower(func(o *Options) { o.Rebuild = "never" })
		get := map[string]func(context.Context) error{
			"1": func(ctx context.Context) error { _, err := f.Fetch(ctx, "1", FetchOptions{}); return err },
			"2": func(ctx context.Context) error { _, err := f.Sync(ctx); return err },
		}
		// The other runs from start to end while a request of the stalled one waits.
		var once sync.Once
		other := errors.New("it did not run")
		s.server.Set(mirror.Faults{Match: "repo-" + stalled + ".sqfs", Before: func(mirror.Request) {
			once.Do(func() { other = get[map[string]string{"1": "2", "2": "1"}[stalled]](t.Context()) })
		}})
		testenv.Check(t, get[stalled](t.Context()))
		once.Do(func() {})
		testenv.Check(t, other)
		f.serves("2")
		expectContent(t, f.fetch("1"), "1")
	}
}

func TestLeasesOnAllVersionsSurviveUpdates(t *testing.T) {
	withHistory(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1", "2", "3")
		f := s.follower(func(o *Options) { o.Keep = 1 })
		var users sync.WaitGroup
		for user := range 4 {
			users.Go(func() {
				for round := range 9 {
					version := fmt.Sprint(1 + (user+round)%3)
					if user == 0 {
						if _, err := f.Pin(t.Context(), version); err != nil {
							t.Error(err)
						}
					} else if lease, err := f.Fetch(t.Context(), version, FetchOptions{Lazy: user == 1}); err != nil {
						t.Error(err)
					} else {
						expectContent(t, lease, version)
						lease.Close()
					}
				}
			})
		}
		users.Wait()
		if f.holdsDirs(1); f.log.has("WARN") {
			t.Error(&f.log.text)
		}
	})
}

func TestFetchKeepsToItsLimit(t *testing.T) {
	s := newSite(t, Deltapack)
	s.publishWith("1", noise(1, 4<<20), func(*PublishOptions) {})
	s.publish("2")
	f := s.follower()
	f.syncTo("2")
	if _, err := f.Fetch(t.Context(), "1", FetchOptions{Limit: 1 << 20}); !errors.Is(err, ErrTooLarge) {
		t.Fatalf("the fetch gave %v", err)
	}
	f.holdsDirs(1)
	lease, err := f.Fetch(t.Context(), "1", FetchOptions{Limit: 1 << 20, Lazy: true})
	testenv.Check(t, err)
	defer lease.Close()
	expectContent(t, lease, noise(1, 4<<20))
}

func TestOpenFilesAreFetchedBeforeTheirVersionLeaves(t *testing.T) {
	withHistory(t, func(t *testing.T, format Format) {
		s, content := newSite(t, format), noise(1, 3<<20)
		s.publishWith("1", content, func(*PublishOptions) {})
		f := s.follower(lazily)
		lease := f.fetch("1")
		if got := lease.Availability(); got != Available {
			t.Errorf("the current version is %s", got)
		}
		other := newSite(t, format)
		other.secret = s.secret
		other.publish("2")
		before := s.fork()
		s.become(other)
		_, err := f.Offered(t.Context())
		if got := lease.Availability(); err != nil || got != Withdrawn {
			t.Errorf("a version that is not listed is %s (%v)", got, err)
		}
		s.become(before)
		node, err := snapshot.Resolve(lease.Snapshot(), "content")
		testenv.Check(t, err)
		testenv.Check(t, lease.FetchFiles(t.Context(), node))
		s.wipe()
		expectContent(t, lease, content)
	})
}

func TestVersionIsLeavingWhenThePromiseRunsOut(t *testing.T) {
	const day = 24 * time.Hour
	now := time.Now()
	var daily []format.Release // Version N was replaced N-1 days ago.
	for age := 20; age >= 0; age-- {
		daily = append(daily, format.Release{ID: fmt.Sprint(age), Published: now.Add(-time.Duration(age) * day)})
	}
	for _, test := range []struct {
		keep         int
		keepFor      time.Duration
		stays, first string
	}{{7, 14 * day, "13", "14"}, {30, 2 * day, "14", "15"}, {7, 0, "3", "4"}, {0, 0, "9", "10"}, {1, time.Hour, "1", "2"}} {
		l := listing{"0", daily, test.keep, test.keepFor}
		got := [...]Availability{l.availability("0", now), l.availability(test.stays, now), l.availability(test.first, now), l.availability("21", now)}
		if got != [...]Availability{Available, Available, Leaving, Withdrawn} {
			t.Errorf("%+v gave %v", test, got)
		}
	}
}

func TestUndoRestoresVersionPinAndHistory(t *testing.T) {
	s := newSite(t, Deltapack, "1")
	old := s.fork()
	s.publish("2")
	f := s.follower(func(o *Options) { o.Keep = 1 })
	f.syncTo("2")
	mounted := f.fetch("")
	for name, change := range map[string]func() (Report, error){
		"rollback": func() (Report, error) { return f.Rollback(t.Context(), "") },
		"pin":      func() (Report, error) { return f.Pin(t.Context(), "") },
		"rewind": func() (Report, error) {
			defer s.become(s.fork())
			s.become(old)
			return f.Rewind(t.Context())
		},
	} {
		before := f.cache.State()
		report, err := change()
		testenv.Check(t, err)
		testenv.Check(t, f.Undo(t.Context(), report))
		if after := f.cache.State(); !reflect.DeepEqual(before, after) {
			t.Errorf("after the %s, the state is %+v, not %+v", name, after, before)
		}
	}
	mounted.Close()
	f.holdsDirs(1)
}

func TestFetchedLeavesOutOtherReaders(t *testing.T) {
	s, content := newSite(t, Deltapack), noise(1, 1<<20)
	s.publishWith("1", content, func(*PublishOptions) {})
	f := s.follower(lazily)
	lease := f.fetch("1")
	s.publish("2")
	s.server.Set(mirror.Faults{Match: "sha512sum.txt", Times: 1, Before: func(mirror.Request) { expectContent(t, lease, content) }})
	if report := f.syncTo("2"); report.Fetched > 100<<10 || report.Fetched == 0 {
		t.Errorf("the update is said to have fetched %d bytes", report.Fetched)
	}
}

func TestPublishersPromiseDecidesWhatIsLeaving(t *testing.T) {
	for keepFor, want := range map[time.Duration]Availability{time.Hour: Available, time.Nanosecond: Leaving} {
		s := newSite(t, Deltapack)
		for i, version := range []string{"1", "2"} {
			s.publishWith(version, noise(byte(i), 1<<20), func(o *PublishOptions) { o.Keep, o.KeepFor = 2, &keepFor })
		}
		if got := s.follower(lazily).fetch("1").Availability(); got != want {
			t.Errorf("a version that is kept for %v is %s", keepFor, got)
		}
	}
}

func TestFetchedIncludesTheKeptPaths(t *testing.T) {
	s := newSite(t, Deltapack, "1")
	f := s.follower(lazily, func(o *Options) { o.CacheSize = 16 << 20 })
	f.syncTo("1")
	testenv.Check(t, f.fetch("").Prefetch(t.Context(), "content"))
	s.publishWith("2", noise(1, 2<<20), func(*PublishOptions) {})
	if report, err := f.Sync(t.Context()); err != nil || report.Fetched < 2<<20 {
		t.Errorf("%+v, %v", report, err)
	}
}

func TestFilledVersionAsksNothingOfLaterOnes(t *testing.T) {
	f := newSite(t, Deltapack, "1", "2").follower(func(o *Options) { o.Lazy, o.CacheSize = true, 64<<20 })
	f.syncTo("2")
	lease := f.fetch("1")
	testenv.Check(t, lease.Fill(t.Context()))
	if paths, err := f.bound.keptPaths(); err != nil || len(paths) > 0 || !lease.complete() {
		t.Errorf("the kept paths are %q (%v), and complete is %v", paths, err, lease.complete())
	}
}
