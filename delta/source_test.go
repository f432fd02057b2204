package delta

import (
	"encoding/json"
	"errors"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestWhatTellsSourcesApart(t *testing.T) {
	at := func(urls ...string) Options { return Options{Source: urls[0], Mirrors: urls[1:]} }
	const a, b, c = "https://a.test/t", "https://b.test/t", "https://c.test/t"
	for _, test := range []struct {
		filled, now Options
		want        Provenance
	}{
		{at(a), at("https://A.test:443/t/sha512sum.txt"), OwnSource},
		{at("/srv/m"), at("file:///srv/m/"), OwnSource},
		{at(a + "?x=1&y=2"), at(a + "/?y=2&x=1"), OwnSource},
		{at("https://u:old@a.test/t"), at("https://u:new@a.test/t"), OwnSource},
		{at(a, b), at(b), OwnSource},
		{at(a), at(b, a), OwnSource},
		{Options{Alias: "mirror://g", Source: a}, Options{Alias: "mirror://g", Source: b}, OwnSource},
		{at(a, c), at(b, c), OtherSource},
		{at(a), at(a + "2"), OtherSource},
		{at(a), at(a + "?channel=beta"), OtherSource},
		{at(a + "?a=%zz"), at(a + "?a=%zy"), OtherSource},
		{at(a + "?token=1"), at(a + "?token=2"), OtherSource},
		{at("https://u:p@a.test/t"), at("https://v:p@a.test/t"), OtherSource},
		{at(a), Options{Source: a, Match: "x_@v"}, OtherSource},
		{at(a), Options{Source: a, Ref: "v1"}, OtherSource},
		{at(a), Options{Source: a, Partition: "2"}, OwnSource},
		{at(a), Options{Source: a, Fetch: fetch.Options{Credentials: fetch.Credentials{TokenFile: "/t"}}}, OtherSource},
	} {
		state := cache.State{Source: fetch.Redact(test.filled.Source), Addresses: identify(test.filled).addresses, Generations: make([]cache.Generation, 1)}
		if got := identify(test.now).provenance(state); got != test.want {
			t.Errorf("%s %v, and then %s %v: %d", test.filled.Source, test.filled.Mirrors, test.now.Source, test.now.Mirrors, got)
		}
	}
}

func TestStateWithoutAddressesServesItsURL(t *testing.T) {
	s := newSite(t, Deltapack, "1")
	f := s.follower()
	f.syncTo("1")
	testenv.Check(t, f.cache.Update(func(state *cache.State) { state.Addresses = nil }))
	for url, want := range map[string]Provenance{s.server.URL + "/": OwnSource, s.server.URL + "?a=b": LikelySource, s.server.URL + "/x": OtherSource} {
		if f.reopen(withSources(url)); f.Status().Provenance != want {
			t.Errorf("%s: %d", url, f.Status().Provenance)
		} else if want == OtherSource {
			f.servesNothing()
		} else {
			f.serves("1")
		}
	}
}

// twin returns a mirror of another tree under the same key and name.
func (s *site) twin() *site {
	twin := newSite(s.t, s.format)
	twin.secret = s.secret
	return twin
}

func TestAnotherSourceGetsNoneOfTheCachedVersions(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		staging := newSite(t, format, "1")
		f := staging.follower()
		f.syncTo("1")
		staging.publish("2")
		f.syncTo("2")
		production := staging.twin()
		f.reopen(withSources(production.server.URL))
		f.servesNothing()
		if err := f.CheckCurrent(); !errors.Is(err, ErrUntrusted) || !strings.Contains(err.Error(), staging.server.URL) {
			t.Errorf("the check gave %v", err)
		}
		f.refuses("holds no mirror")
		production.publishWith("2", "7", func(*PublishOptions) {})
		_, err := f.Rewind(t.Context()) // The two may have been signed in one second.
		testenv.Check(t, err)
		if f.serves("7"); len(f.Kept()) != 1 {
			t.Errorf("%v are kept", f.Kept())
		}
	})
}

func TestNewTokenOrAddressKeepsPinAndHistory(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1")
		old, f := s.fork(), s.follower(withSources(s.server.URL+"?token=first"))
		f.syncTo("1")
		s.publish("2")
		f.syncTo("2")
		f.reopen(withSources(old.server.URL))
		f.refuses("older", ErrBehind)
		f.reopen(withSources(s.server.URL + "?token=first"))
		_, err := f.Rollback(t.Context(), "")
		testenv.Check(t, err)
		for _, url := range []string{s.server.URL + "?token=second", s.fork().server.URL} {
			f.reopen(withSources(url))
			if f.servesNothing(); !f.syncTo("1").Pinned {
				t.Fatalf("%s is not pinned", url)
			}
		}
		if state := testenv.ReadFile(t, filepath.Join(f.opts.Cache, "deltafs/default/state.json")); !json.Valid(state) || strings.Contains(string(state), "token") {
			t.Errorf("the state is %s", state)
		}
	})
}

func TestPinnedCacheRefusesAnotherRepository(t *testing.T) {
	s := newSite(t, Deltapack, "1")
	f := s.follower()
	_, err := f.Pin(t.Context(), "1")
	testenv.Check(t, err)
	for _, version := range []string{"1", "2"} {
		other := s.twin()
		other.publishWith(version, "7", func(*PublishOptions) {})
		f.reopen(withSources(other.server.URL))
		f.refuses("is pinned to version 1 from " + s.server.URL)
		f.servesNothing()
	}
}

func TestRepositoryOfAnotherKeyIsNotBehind(t *testing.T) {
	older, s := newSite(t, Deltapack, "1"), newSite(t, Deltapack, "1", "2", "3")
	f := s.follower()
	f.syncTo("3")
	f.reopen(withSources(older.server.URL), withKeyring(older.keyring))
	f.syncTo("1")
}

func TestRetainedVersionOutlastsANewTokenButNotAnotherSource(t *testing.T) {
	s := newSite(t, Deltapack, "1")
	f := s.follower(withSources(s.server.URL + "?sig=first"))
	testenv.Check(t, f.fetch("1").Retain("/mnt"))
	other := s.twin()
	other.publishWith("1", "7", func(*PublishOptions) {})
	f.reopen(withSources(s.server.URL + "?sig=second"))
	s.server.Set(mirror.Faults{Match: "*.pack", Status: http.StatusNotFound})
	expectContent(t, f.fetch("1"), "1")
	f.reopen(withSources(other.server.URL))
	if expectContent(t, f.fetch("1"), "7"); len(f.Retained()) > 0 {
		t.Errorf("%v is retained", f.Retained())
	}
}

func TestNewTokenCostsNoKeptVersion(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1")
		f := s.follower()
		f.syncTo("1")
		s.publish("2")
		f.syncTo("2")
		testenv.Check(t, f.cache.Update(func(state *cache.State) { state.Addresses = nil }))
		for _, query := range []string{"?token=a", "?token=b"} {
			f.reopen(withSources(s.server.URL + query))
			if f.syncTo("2"); len(f.Kept()) != 2 || f.Kept()[0].Version != "1" {
				t.Errorf("with %s, %v are kept", query, f.Kept())
			}
		}
	})
}

func TestStateWithoutAddressesDoesNotLendItsContentToAQuery(t *testing.T) {
	s := newSite(t, Speedupdate, "1") // Its index has no hash of a version.
	f, other := s.follower(), s.twin()
	f.syncTo("1")
	testenv.Check(t, f.cache.Update(func(state *cache.State) { state.Addresses = nil }))
	other.publishWith("1", "7", func(*PublishOptions) {})
	s.become(other)
	f.reopen(withSources(s.server.URL + "?channel=other"))
	f.syncTo("7")
}

func TestPinOnAWithdrawnVersionMovesWithItsRepository(t *testing.T) {
	s := newSite(t, Dsync, "1")
	f := s.follower()
	f.syncTo("1")
	s.publish("2")
	f.syncTo("2")
	_, err := f.Rollback(t.Context(), "")
	testenv.Check(t, err)
	f.reopen(withSources(s.fork().server.URL))
	if !f.syncTo("1").Pinned {
		t.Error("the pin is lost")
	}
}
