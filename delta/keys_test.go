package delta

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

func TestOnlyTheKeyringsSignatureIsFollowed(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format, "1")
		f := s.follower()
		f.syncTo("1")
		s.become(newSite(t, format, "2")) // It has a key file too.
		f.refuses("unknown key")
		s.wipe()
		s.secret = ""
		s.publish("3")
		f.refuses("sign")
		f.serves("1")
	})
}

func TestCacheIsServedOnlyUnderItsSigner(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s, other := newSite(t, format, "1"), newSite(t, format)
		f := s.follower(withKeyring(""))
		f.syncTo("1")
		f.reopen(withKeyring(s.keyring))
		f.servesNothing()
		f.syncTo("1")

		for _, keyring := range []string{other.keyring, os.DevNull, "/nonexistent"} {
			f.reopen(withKeyring(keyring))
			if f.servesNothing(); !errors.Is(f.CheckCurrent(), ErrUntrusted) {
				t.Errorf("under %s: %v", keyring, f.CheckCurrent())
			}
		}
		// The same version, with other content, by the other key.
		other.publishWith("1", "7", func(*PublishOptions) {})
		s.become(other)
		f.reopen(withKeyring(other.keyring))
		_, err := f.Rewind(t.Context())
		testenv.Check(t, err)
		f.serves("7")
	})
}

func TestAnotherSignerDoesNotVouchForContentThatItsIndexDoesNotHash(t *testing.T) {
	s, other := newSite(t, Speedupdate, "1"), newSite(t, Speedupdate)
	f := s.follower()
	f.syncTo("1")
	other.publishWith("1", "7", func(*PublishOptions) {})
	s.become(other)
	f.reopen(withKeyring(other.keyring))
	f.syncTo("7")
}

func TestCacheOutlivesAKeyRotation(t *testing.T) {
	s := newSite(t, Dsync, "1")
	secret, keyring := newKey(t)
	both := filepath.Join(t.TempDir(), "both.asc")
	testenv.WriteFile(t, both, slices.Concat(testenv.ReadFile(t, s.keyring), testenv.ReadFile(t, keyring)))
	f := s.follower(withKeyring(both))
	f.syncTo("1")
	s.secret = secret
	s.publishWith("1", "1", func(o *PublishOptions) { o.Accept = []Risk{RiskForeignIndex} })
	f.syncTo("1")
	f.reopen(withKeyring(keyring))
	f.serves("1")
}

func TestCacheIsServedWhileItsKeyringIsUnreadable(t *testing.T) {
	s := newSite(t, SquashDelta, "1")
	f := s.follower()
	f.syncTo("1")
	testenv.Check(t, os.Remove(s.keyring))
	f.reopen()
	f.serves("1")
	if err := f.CheckCurrent(); err == nil || errors.Is(err, ErrUntrusted) {
		t.Errorf("want a warning, got %v", err)
	}
	f.refuses("unreadable")
}

func TestKeyringCanBeAPipe(t *testing.T) {
	s := newSite(t, SquashDelta, "1")
	r, w, err := os.Pipe()
	testenv.Check(t, err)
	defer r.Close()
	_, err = w.Write(testenv.ReadFile(t, s.keyring))
	testenv.Check(t, errors.Join(err, w.Close()))
	s.follower(withKeyring(fmt.Sprintf("/dev/fd/%d", r.Fd()))).syncTo("1")
}

func TestKeysAreRefreshedFromTheMirror(t *testing.T) {
	t.Parallel()
	key := gnupg.New(t, gnupg.Options{Expired: true})
	expired := testenv.ReadFile(t, key.Keyring)
	key.Extend()
	secret, extended := key.SecretFile(), testenv.ReadFile(t, key.Keyring)
	key.Revoke()
	revoked := testenv.ReadFile(t, key.Keyring)
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format)
		s.secret = secret
		testenv.WriteFile(t, s.keyring, expired)
		offer := func(keys []byte) { testenv.WriteFile(t, filepath.Join(s.dir, pgp.KeyFileName), keys) }
		s.publish("1")
		s.follower(func(o *Options) { o.KeyRefresh = RefreshOff }).refuses("has expired")
		f := s.follower()
		f.syncTo("1")

		s.publish("2")
		offer(expired)
		f.reopen()
		f.syncTo("2")

		s.publish("3")
		offer(revoked)
		f.refuses("revoked")
		offer(extended)
		f.reopen(func(o *Options) { o.KeyRefresh = RefreshFromMirror })
		f.refuses("revoked")
		f.servesNothing()
		if !bytes.Equal(testenv.ReadFile(t, s.keyring), expired) {
			t.Error("the keyring's file was changed")
		}
	})
}

func TestRefreshGetsPastACacheWithAnOldKeyFile(t *testing.T) {
	t.Parallel()
	key, s := gnupg.New(t, gnupg.Options{Expired: true}), newSite(t, SquashDelta)
	cache, expired := mirror.NewCache(t, s.dir, false), testenv.ReadFile(t, key.Keyring)
	testenv.WriteFile(t, s.keyring, expired)
	cache.Hold(pgp.KeyFileName, expired)
	key.Extend()
	s.secret = key.SecretFile()
	s.publish("1")
	s.follower(withSources(cache.URL)).syncTo("1")
}

// careless is a format that forgets to check the signature.
type careless struct{ format.Format }

func (careless) ReadIndex(context.Context, *format.Source) (format.Index, error) {
	return unsigned{}, nil
}

func (careless) Describe() format.Descriptor { return format.Descriptor{} }

type unsigned struct{ format.Index }

func (unsigned) Head() format.Head { return format.Head{} }

func TestIndexWithoutASignerIsRefusedWhateverItsFormatSays(t *testing.T) {
	f := newSite(t, SquashDelta).follower()
	f.chooser.Formats = []format.Format{careless{}}
	f.refuses("no signature vouches")
}
