package delta

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

func TestGoingBackTakesARewind(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1")
		old := s.fork()
		s.publish("2")
		f := s.follower()
		f.syncTo("2")
		s.become(old)
		f.reopen()
		f.refuses("older", ErrBehind)
		_, err := f.Rewind(t.Context())
		testenv.Check(t, err)
		f.syncTo("1")

		// The rebuilt mirror gives an old number to new content, and is guarded again.
		s.publishWith("2", "7", func(*PublishOptions) {})
		f.syncTo("7")
		s.become(old)
		f.refuses("older")
		s.become(newSite(t, format, "1"))
		if _, err := f.Rewind(t.Context()); !errors.Is(err, pgp.ErrForeignKey) {
			t.Errorf("a rewind to another key's index gave %v", err)
		}
	})
}

func TestDamagedMirrorChangesNothing(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1")
		f := s.follower()
		f.syncTo("1")
		s.publish("2")
		for _, spare := range [][]string{
			{sumfile.Name, "repodata/repomd.xml.asc"},
			{sumfile.Name, "repodata/repomd.xml.asc", "repodata/repomd.xml", "current", "versions", "packages", "dsync.list"},
		} {
			if format == DeltaRepo && slices.Contains(spare, "repodata/repomd.xml") {
				continue // Its versions differ in that file alone.
			}
			s.server.Set(mirror.Faults{Corrupt: true, Spare: spare})
			f.refuses(s.server.URL)
			f.serves("1")
		}
		s.server.Set(mirror.Faults{})
		f.syncTo("2")
	})
}

func TestEditedIndexFileIsRefused(t *testing.T) {
	s := newSite(t, Speedupdate, "1", "2")
	sums, err := sumfile.Parse(testenv.ReadFile(t, filepath.Join(s.dir, sumfile.Name)), nil)
	testenv.Check(t, err)
	copies, _ := filepath.Glob(filepath.Join(s.dir, fmt.Sprintf("*%.4x*", sums.Sums["current"])))
	for _, path := range append(copies, filepath.Join(s.dir, "current")) {
		testenv.WriteFile(t, path, bytes.ReplaceAll(testenv.ReadFile(t, path), []byte(`"2"`), []byte(`"1"`)))
	}
	s.follower().refuses("wrong hash")
}

func TestBrokenImageWithTheRightHashIsNotCommitted(t *testing.T) {
	s := newSite(t, SquashDelta)
	s.secret = ""
	s.publish("1")
	f := s.follower(withKeyring(""))
	f.syncTo("1")
	tree := t.TempDir()
	testenv.WriteFile(t, filepath.Join(tree, "deep/er/a-name"), nil)
	path := filepath.Join(s.dir, "repo-2.sqfs")
	testenv.Run(t, "mksquashfs", tree, path, "-quiet", "-noI")
	image := bytes.Replace(testenv.ReadFile(t, path), []byte("a-name"), []byte("a/name"), 1)
	testenv.WriteFile(t, path, image)
	testenv.WriteFile(t, filepath.Join(s.dir, sumfile.Name), fmt.Appendf(nil, "%x  repo-2.sqfs\n", sha512.Sum512(image)))
	f.refuses("repo-2")
}

func (f *follower) generationDirs() int {
	entries, err := os.ReadDir(filepath.Dir(f.cache.GenerationDir("any")))
	testenv.Check(f.t, err)
	return len(entries)
}

func TestCollectionSparesWhatIsOpen(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1")
		f := s.follower(func(o *Options) { o.Keep = 1 })
		f.syncTo("1")
		lease, err := f.Lease("")
		testenv.Check(t, err)
		for _, version := range []string{"2", "3"} {
			s.publish(version)
			f.syncTo(version)
		}
		s.server.Set(mirror.Faults{Status: http.StatusNotFound})
		if expectContent(t, lease, "1"); f.generationDirs() != 2 || len(f.Kept()) != 1 {
			t.Errorf("%d generations are on disk, and %v kept", f.generationDirs(), f.Kept())
		}
		lease.Close()
		if f.generations.background.Wait(); f.generationDirs() != 1 {
			t.Errorf("%d generations are on disk after the last lease", f.generationDirs())
		}
		f.reopen()
		f.serves("3")
	})
}

func TestCollectionBelowADamagedDirectoryLeavesAClosedVersionIncomplete(t *testing.T) {
	for _, lazy := range []bool{false, true} {
		s := newSite(t, Deltapack)
		s.publishWith("1", strings.Repeat("old content", 1000), func(*PublishOptions) {})
		f := s.follower(func(o *Options) { o.Keep = 2 })
		_, err := f.Sync(t.Context())
		testenv.Check(t, err)
		old, store := f.cache.State().Current, f.cache.StoreDir()
		s.publish("2")
		f.syncTo("2")
		testenv.Check(t, f.Close())
		// The first record is the old root directory. A lost account has the next collection be a full one.
		packs, _ := filepath.Glob(filepath.Join(store, "*.pack"))
		data := testenv.ReadFile(t, packs[0])
		data[50] ^= 1
		testenv.WriteFile(t, packs[0], data)
		testenv.Check(t, os.Remove(filepath.Join(store, "roots")))
		f.reopen(func(o *Options) { o.Lazy = lazy })
		f.syncTo("2")
		f.reopen()
		for _, gen := range f.cache.State().Generations {
			if gen.Complete != (gen.Key != old) {
				t.Errorf("version %s is listed as complete: %v", gen.Version, gen.Complete)
			}
		}
		lease, err := f.Lease("1")
		testenv.Check(t, err)
		if lease.complete() {
			t.Error("the old version opens as complete")
		}
		testenv.Check(t, lease.Prefetch(t.Context()))
		s.server.Set(mirror.Faults{Status: http.StatusNotFound})
		if result, err := lease.Verify(t.Context(), false); err != nil || result.Damaged > 0 || !lease.complete() {
			t.Errorf("after a prefetch: %+v, %v", result, err)
		}
		lease.Close()
	}
}

func TestKeptVersionsServeOffline(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format)
		f := s.follower()
		for _, version := range []string{"1", "2", "3"} {
			s.publish(version)
			f.syncTo(version)
		}
		s.server.Set(mirror.Faults{Status: http.StatusNotFound})
		f.reopen()
		if report, err := f.Rollback(t.Context(), ""); err != nil || report.Route != routeKept || len(f.Kept()) != 2 {
			t.Fatalf("%+v, %v with %v kept", report, err, f.Kept())
		}
		s.server.Set(mirror.Faults{})
		f.reopen()
		f.syncTo("2")
		testenv.Check(t, f.Unpin(t.Context()))
		f.syncTo("3")
	})
}

func TestPinnedOldVersionOutlivesNewerOnes(t *testing.T) {
	s := newSite(t, SquashDelta, "1", "2")
	f := s.follower(func(o *Options) { o.Keep = 1 })
	f.syncTo("2")
	_, err := f.Pin(t.Context(), "1")
	testenv.Check(t, err)
	f.reopen()
	f.syncTo("1")
}

func TestInterruptedUpdateResumesAfterARestart(t *testing.T) {
	s, noise := newSite(t, SquashDelta), make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	s.publishWith("1", string(noise), func(*PublishOptions) {})
	f := s.follower()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	s.server.Set(mirror.Faults{Match: "*.sqfs", StallAfter: 800 << 10})
	f.reopen(func(o *Options) {
		o.Fetch.Progress = func(_ string, done, _ int64) {
			if done >= 700<<10 {
				interrupt()
			}
		}
	})
	if _, err := f.Sync(ctx); !errors.Is(err, context.Canceled) {
		t.Fatalf("the interrupted sync gave %v", err)
	}
	f.reopen()
	f.reopen() // Closing without an update must not collect either.
	s.server.Set(mirror.Faults{})
	if report := f.syncTo(string(noise)); report.Fetched > 512<<10 {
		t.Errorf("%d bytes were fetched again", report.Fetched)
	}
}

func TestCloseLetsARunningUpdateFinish(t *testing.T) {
	s := newSite(t, SquashDelta, "1")
	f := s.follower()
	f.syncTo("1")
	s.publish("2")
	closed := make(chan error, 1)
	s.server.Set(mirror.Faults{Times: 1, Latency: 100 * time.Millisecond, Before: func(mirror.Request) {
		go func() { closed <- f.Close() }()
	}})
	_, err := f.Sync(t.Context())
	testenv.Check(t, errors.Join(err, <-closed))
	f.reopen()
	f.serves("2")
}

func TestLackOfDescriptorsIsNotTakenForDamage(t *testing.T) {
	f := newSite(t, SquashDelta, "1").follower()
	f.syncTo("1")
	f.reopen()
	var limit syscall.Rlimit
	testenv.Check(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	testenv.Check(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Max: limit.Max}))
	_, err := f.Pin(t.Context(), "1")
	testenv.Check(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))
	if !errors.Is(err, syscall.EMFILE) || f.log.has("damaged") {
		t.Errorf("the pin gave %v, and logged %s", err, &f.log.text)
	}
	f.serves("1")
}

// fixedName is an unsigned mirror that holds one image, under the same name each time.
type fixedName struct {
	*site
	images *site
}

func newFixedName(t *testing.T) fixedName {
	return fixedName{newSite(t, Checksums), newSite(t, SquashDelta)}
}

// upload writes the image of a version that m.images holds.
func (m fixedName) upload(version string, at time.Time) {
	image, path := testenv.ReadFile(m.t, filepath.Join(m.images.dir, "repo-"+version+".sqfs")), filepath.Join(m.dir, "os.sqfs")
	testenv.WriteFile(m.t, path, image)
	testenv.Check(m.t, os.Chtimes(path, at, at))
	testenv.WriteFile(m.t, filepath.Join(m.dir, "SHA256SUMS"), fmt.Appendf(nil, "%x  os.sqfs\n", sha256.Sum256(image)))
}

func TestRollbackSkipsAWithdrawnImage(t *testing.T) {
	m := newFixedName(t)
	for _, version := range []string{"1", "2", "3"} {
		m.images.publish(version)
	}
	f := m.follower(withKeyring(""))
	for i, version := range []string{"1", "2", "1", "3"} {
		m.upload(version, time.Unix(1e9+int64(i), 0))
		f.syncTo(version)
	}
	_, err := f.Rollback(t.Context(), "")
	testenv.Check(t, err)
	f.serves("1")
}

func TestLazyImageThatIsUploadedAgainStaysReadable(t *testing.T) {
	m, noise := newFixedName(t), make([]byte, 6<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	m.images.publishWith("1", string(noise), func(*PublishOptions) {})
	f := m.follower(withKeyring(""), lazily, func(o *Options) { o.AcceptUnchecked = true })
	for i, second := range []int64{0, 0, 1, 1, 2} {
		m.upload("1", time.Unix(1e9+second, 0))
		report, err := f.Sync(t.Context())
		if testenv.Check(t, err); report.Changed != (i%2 == 0) || len(f.Kept()) != 1 {
			t.Fatalf("sync %d gave %+v, and keeps %v", i, report, f.Kept())
		}
	}
	f.serves(string(noise))
}
