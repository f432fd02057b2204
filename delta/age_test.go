package delta

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// resign has gpg sign the site's index again, at the given time and with more text in front.
func (s *site) resign(key *gnupg.Key, when time.Time, more string, args ...string) {
	if s.format == DeltaRepo {
		path := filepath.Join(s.dir, "repodata/repomd.xml")
		testenv.WriteFile(s.t, path+".asc", key.At(when).GPG(testenv.ReadFile(s.t, path), append(args, "--armor", "--detach-sign")...))
		return
	}
	path := filepath.Join(s.dir, sumfile.Name)
	signed, err := pgp.ParseCleartext(testenv.ReadFile(s.t, path))
	testenv.Check(s.t, err)
	testenv.WriteFile(s.t, path, key.At(when).ClearSign(append([]byte(more), signed.Text...), args...))
}

func newGnuPGSite(t *testing.T, format Format) (*site, *gnupg.Key) {
	s, key := newSite(t, format), gnupg.NewKey(t)
	s.secret, s.keyring = key.SecretFile(), key.Keyring
	return s, key
}

func TestSignatureFromTheFutureLocksNothingOut(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s, key := newGnuPGSite(t, format)
		s.publish("1")
		s.resign(key, time.Now().Add(8*time.Hour), "")
		misdated := s.fork()
		f := s.follower()
		if f.syncTo("1"); f.Status().Current.Date().After(time.Now()) {
			t.Errorf("the version is dated %v", f.Status().Current.Date())
		}
		s.publish("2")
		f.reopen(withSources(misdated.server.URL, s.server.URL))
		f.syncTo("2")
		f.reopen(withSources(misdated.server.URL))
		f.refuses("older")
	})
}

func TestExpiredIndexIsNotFollowed(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s, key := newGnuPGSite(t, format)
		s.publishWith("1", "1", func(o *PublishOptions) { o.ValidFor = new(time.Hour) })
		f := s.follower()
		f.syncTo("1")
		if left := time.Until(f.Status().Expires); left <= 0 || left > time.Hour || f.CheckCurrent() != nil {
			t.Errorf("the index lasts for %v: %v", left, f.CheckCurrent())
		}
		s.publishWith("2", "2", func(o *PublishOptions) { o.ValidFor = new(time.Duration) })
		if past := time.Now().AddDate(0, 0, -2); format == DeltaRepo {
			s.resign(key, past, "", "--default-sig-expire=1d")
		} else {
			s.resign(key, time.Now(), sumfile.ExpiresPrefix+" "+past.Format(time.RFC3339)+"\n")
		}
		f.refuses("has expired")
		s.follower().refuses("has expired")
		if _, err := f.Pin(t.Context(), "2"); err == nil {
			t.Error("a version of an expired index was pinned")
		}
		testenv.Check(t, f.cache.Update(func(state *cache.State) { state.Newest.Expires = time.Now() }))
		if f.serves("1"); !errors.Is(f.CheckCurrent(), index.ErrExpired) {
			t.Errorf("the cached version draws %v", f.CheckCurrent())
		}
	})
}

func TestAgeFollowsTheNewestIndex(t *testing.T) {
	t.Parallel()
	s, key := newGnuPGSite(t, SquashDelta)
	s.publishWith("1", "1", func(o *PublishOptions) { o.Name = "gentoo" })
	s.resign(key, time.Now().AddDate(0, 0, -4), "")
	old := s.fork()
	f := s.follower()
	if f.syncTo("1"); !f.log.has("4 days ago") || f.CheckCurrent() == nil {
		t.Error("an old Gentoo tree draws no warning")
	}
	f.reopen(func(o *Options) { o.MaxAge = 24 * time.Hour })
	if _, err := f.Sync(t.Context()); !errors.Is(err, ErrTooOld) {
		t.Errorf("the sync gave %v", err)
	}
	s.resign(key, time.Now(), "")
	f.syncTo("1")
	s.become(old)
	f.syncTo("1")
}
