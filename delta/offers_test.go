package delta

import (
	"bytes"
	"context"
	"crypto/sha512"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

func TestNewestMirrorWins(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		stale := newSite(t, format, "1")
		fresh, empty := stale.fork(), newSite(t, format)
		fresh.publish("2")
		for _, keyring := range []string{stale.keyring, ""} {
			f := stale.follower(withKeyring(keyring), withSources(stale.server.URL, empty.server.URL, fresh.server.URL))
			if report := f.syncTo("2"); report.Mirror != fresh.server.URL || f.Status().Mirror != report.Mirror {
				t.Errorf("the update is said to come from %s", report.Mirror)
			}
			stale.server.Reset()
			if f.syncTo("2"); len(stale.server.Requests()) > 4 {
				t.Errorf("the stale mirror got %d requests", len(stale.server.Requests()))
			}
		}
	})
}

func TestIdleSyncIsOneRequest(t *testing.T) {
	s := newSite(t, SquashDelta, "1")
	f := s.follower()
	f.syncTo("1")
	s.server.Reset()
	if report := f.syncTo("1"); report.Changed || len(s.server.Requests()) != 1 {
		t.Errorf("%+v after %v", report, s.server.Requests())
	}
}

func TestSilentMirrorDoesNotHoldUpAnUpdate(t *testing.T) {
	t.Parallel()
	good := newSite(t, SquashDelta, "1")
	silent := good.fork()
	silent.server.Set(mirror.Faults{Latency: time.Hour})
	f := good.follower(withSources(silent.server.URL, good.server.URL), func(o *Options) { o.Fetch.StallTimeout = time.Hour })
	f.chooser.Grace = index.Grace{}
	f.syncTo("1")
	f.syncTo("1")
}

func TestStaleMirrorDoesNotHideThatNewsFailed(t *testing.T) {
	stale := newSite(t, Dsync, "1")
	broken := stale.fork()
	f := stale.follower(withSources(stale.server.URL, broken.server.URL))
	f.syncTo("1")
	broken.publish("2")
	testenv.WriteFile(t, filepath.Join(broken.dir, "content"), []byte("x"))
	f.refuses("content")
}

func TestServersOutOfStepBehindOneName(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		stale := newSite(t, format, "1")
		fresh := stale.fork()
		fresh.publish("2")
		// Connections go to the fresh server and to the stale one in turn.
		type dirKey struct{}
		var connections atomic.Int32
		front := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			http.FileServer(r.Context().Value(dirKey{}).(http.Dir)).ServeHTTP(w, r)
		}))
		front.Config.ConnContext = func(ctx context.Context, _ net.Conn) context.Context {
			return context.WithValue(ctx, dirKey{}, http.Dir([]string{fresh.dir, stale.dir}[connections.Add(1)%2]))
		}
		front.Start()
		defer front.Close()
		f := fresh.follower()
		f.syncTo("2")
		for range 2 {
			f.reopen(withSources(front.URL))
			f.syncTo("2")
		}
	})
}

func TestRequestsGoToServersOutOfStepInTurn(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		stale := newSite(t, format, "1")
		fresh := stale.fork()
		fresh.publish("2")
		var requests atomic.Int32
		front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			http.FileServer(http.Dir([]string{fresh.dir, stale.dir}[requests.Add(1)%2])).ServeHTTP(w, r)
		}))
		defer front.Close()
		for start := range int32(2) {
			f := stale.follower()
			f.syncTo("1")
			f.reopen(withSources(front.URL))
			for i := range int32(4) {
				requests.Store(start + i)
				_, err := f.Sync(t.Context())
				testenv.Check(t, err)
			}
			f.serves("2")
		}
	})
}

func TestOldIndexInACacheDoesNotBlockFilesThatMovedOn(t *testing.T) {
	for _, format := range []Format{Slicesync, Dsync} {
		s := newSite(t, format, "1")
		cache := mirror.NewCache(t, s.dir, false)
		cache.Hold(sumfile.Name, testenv.ReadFile(t, filepath.Join(s.dir, sumfile.Name)))
		s.publish("2")
		s.follower(withSources(cache.URL)).syncTo("2")
	}
}

func TestOurOwnCopyOfABadIndexIsDropped(t *testing.T) {
	s := newSite(t, SquashDelta, "1")
	path, then := filepath.Join(s.dir, sumfile.Name), time.Now().Add(-time.Hour)
	// Both copies have one size and time, and so one ETag.
	put := func(data []byte) {
		testenv.WriteFile(t, path, data)
		testenv.Check(t, os.Chtimes(path, then, then))
	}
	good, f := testenv.ReadFile(t, path), s.follower()
	put(bytes.Replace(good, []byte("Serial"), []byte("Cereal"), 1))
	f.refuses("signature is bad")
	put(good)
	f.syncTo("1")
}

func TestBadIndexIsAskedForAgainPastCaches(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1")
		old := s.fork()
		s.publish("2")
		indexFile := sumfile.Name
		if format == DeltaRepo {
			indexFile = "repodata/repomd.xml"
		}
		whole := testenv.ReadFile(t, filepath.Join(s.dir, indexFile))
		for name, held := range map[string][]byte{"half uploaded": whole[:len(whole)/2], "missing": nil, "old": testenv.ReadFile(t, filepath.Join(old.dir, indexFile))} {
			cache, f := mirror.NewCache(t, s.dir, false), s.follower()
			if name == "old" { // Only a client that has seen the new one can tell.
				f.syncTo("2")
			}
			cache.Hold(indexFile, held)
			f.reopen(withSources(cache.URL))
			f.syncTo("2")
		}
	})
}

func TestEverySpellingOfASource(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1")
		parent := mirror.New(t, filepath.Dir(s.dir))
		parent.Set(mirror.Faults{ForbidMissing: true})
		known, err := formatOptions{}.named(format)
		testenv.Check(t, err)
		for _, end := range []string{"", "/", "/" + append(known[0].Describe().IndexFiles, sumfile.Name)[0]} {
			for _, query := range []string{"", "?token=a/b#c"} {
				s.follower(withSources(parent.URL + "/" + filepath.Base(s.dir) + end + query)).syncTo("1")
			}
		}
	})
}

func TestErrorNamesWhatIsMissing(t *testing.T) {
	s := newSite(t, SquashDelta, "1")
	testenv.Check(t, os.Mkdir(filepath.Join(s.dir, "bare"), 0o755))
	testenv.WriteFile(t, filepath.Join(s.dir, "unlisted"), []byte("image"))
	for _, keyring := range []string{s.keyring, ""} {
		s.follower(withKeyring(keyring), withSources(s.server.URL+"/bare")).refuses("/bare/sha512sum.txt: not found")
		s.follower(withKeyring(keyring), withSources(s.server.URL+"/bare/deeper")).refuses("/bare/deeper/sha512sum.txt: not found")
	}
	s.follower(withSources(s.server.URL + "/unlisted")).refuses(`"unlisted"`)
	s.follower(withSources(s.server.URL + "/bare/gone.sqfs")).refuses("gone.sqfs")
	s.server.Set(mirror.Faults{Status: http.StatusForbidden})
	for _, end := range []string{"/", "/bare", "/repo-1.sqfs?signature=old"} {
		_, err := s.follower(withSources(s.server.URL + end)).Sync(t.Context())
		if err == nil || !strings.Contains(err.Error(), "refused") || strings.Contains(err.Error(), "not found") {
			t.Error(err)
		}
	}
}

func TestNewestOfUnsignedListsWins(t *testing.T) {
	images := newSite(t, SquashDelta, "20260101", "20260102", "20260103")
	listing := func(versions ...string) string {
		s, lines := images.fork(), ""
		for _, version := range versions {
			name := "repo-" + version + ".sqfs"
			lines += fmt.Sprintf("%x  %s\n", sha512.Sum512(testenv.ReadFile(t, filepath.Join(s.dir, name))), name)
		}
		testenv.WriteFile(t, filepath.Join(s.dir, sumfile.Name), []byte(lines))
		return s.server.URL
	}
	images.follower(withKeyring(""), withSources(listing("20260101"), listing("20260101", "20260102"))).syncTo("20260102")
	images.follower(withKeyring(""), withSources(listing("20260101"), listing("20260103"), listing("20260102"))).syncTo("20260103")
}
