package git_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
)

func TestKeyringDemandsASignedCommit(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol int) {
		key, foreign := gnupg.NewKey(t), gnupg.NewKey(t)
		repo, _ := newRepo(t, "--object-format="+map[int]string{0: "sha1", 2: "sha256"}[protocol])
		server := repo.Serve(protocol)
		c := follow(t, delta.Options{Source: server.URL, Keyring: key.Keyring})
		_ = c.refuses("the signature is missing")
		if packs := server.Packs.Load(); packs != 1 {
			t.Errorf("the server made %d packs for a tip that is refused", packs)
		}
		repo.Key = key
		signed := repo.Commit(map[string]string{"file": "signed"})
		if c.syncTo(signed); c.Status().Current.Signer != key.Fingerprint {
			t.Errorf("got %+v", c.Status())
		}
		repo.Key = foreign
		repo.Commit(map[string]string{"file": "foreign"})
		_ = c.refuses("signed by an unknown key")

		forged := strings.Replace(repo.Git("cat-file", "commit", signed), repo.Git("rev-parse", signed+"^{tree}"), repo.Git("write-tree"), 1)
		repo.Git("update-ref", "HEAD", repo.Pipe([]byte(forged+"\n"), "hash-object", "-t", "commit", "-w", "--stdin"))
		_ = c.refuses("the signature is bad")
		bySSH := strings.ReplaceAll(forged, "PGP SIGNATURE", "SSH SIGNATURE")
		repo.Git("update-ref", "HEAD", repo.Pipe([]byte(bySSH+"\n"), "hash-object", "-t", "commit", "-w", "--stdin"))
		_ = c.refuses("only OpenPGP")

		repo.Git("update-ref", "HEAD", signed)
		c.syncTo(signed)
		c.expectCheckout(repo)
		key.Revoke()
		if _, err := c.Sync(t.Context()); err == nil || !strings.Contains(err.Error(), "revoked") {
			t.Errorf("the kept tip under a revoked key gave %v", err)
		}
	})
}

func TestSignedTagVouchesForItsCommit(t *testing.T) {
	t.Parallel()
	key := gnupg.NewKey(t)
	repo, first := newRepo(t)
	second := repo.Commit(map[string]string{"file": "2"})
	c := follow(t, delta.Options{Source: repo.Serve(2).URL, Keyring: key.Keyring, Ref: "stable"})
	repo.Tag("stable", second)
	_ = c.refuses("the signature is missing")
	repo.Key = key
	repo.Tag("stable", second)
	replayed := repo.Git("rev-parse", "stable")
	c.syncTo(second)
	// A tag that is signed later may name an earlier commit.
	repo.Tag("stable", first)
	c.syncTo(first)
	repo.Git("update-ref", "refs/tags/stable", replayed)
	_ = c.refuses("older")
	repo.Tag("beta", second)
	repo.Git("update-ref", "refs/tags/stable", repo.Git("rev-parse", "beta"))
	_ = c.refuses(`named "beta"`)

	third := repo.Commit(map[string]string{"file": "3"})
	repo.Key = nil
	repo.Tag("stable", third)
	c.syncTo(third)
}

func TestOlderTipIsRefusedUntilRewind(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol int) {
		for _, key := range []*gnupg.Key{nil, gnupg.NewKey(t)} {
			repo, _ := newRepo(t)
			opts := delta.Options{Source: repo.Serve(protocol).URL}
			if repo.Key = key; key != nil {
				opts.Keyring = key.Keyring
			}
			c := follow(t, opts)
			seen := repo.Commit(map[string]string{"file": "seen"})
			c.syncTo(seen)
			unseen := repo.Commit(map[string]string{"file": "unseen"})
			repo.Commit(map[string]string{"file": "skipped"})
			c.syncTo(repo.Commit(map[string]string{"file": "newest"}))
			for _, older := range []string{seen, unseen} {
				repo.Git("reset", "--hard", older)
				if err := c.refuses("older"); !errors.Is(err, delta.ErrBehind) {
					t.Errorf("got %v", err)
				}
			}
			// The server has forgotten the commit that the cache has.
			repo.Git("reflog", "expire", "--expire=now", "--all")
			repo.Git("update-ref", "-d", "ORIG_HEAD")
			repo.Git("prune")
			_, err := c.Rewind(t.Context())
			testenv.Check(t, err)
			c.syncTo(unseen)
			c.expectCheckout(repo)
			c.syncTo(repo.Commit(map[string]string{"file": "after"}))
		}
	})
}

func TestParentsOutweighDates(t *testing.T) {
	t.Parallel()
	repo, first := newRepo(t)
	c := follow(t, delta.Options{Source: repo.Dir})
	c.syncTo(first)
	repo.Clock = repo.Clock.Add(-time.Hour)
	child := repo.Commit(map[string]string{"file": "dated before its parent"})
	c.syncTo(child)
	c.syncTo(child)

	fresh := follow(t, delta.Options{Source: repo.Dir})
	fresh.syncTo(child)
	repo.Git("reset", "--hard", first)
	_ = fresh.refuses("older")
	_ = c.refuses("older")
}

func TestAnUnsignedTagDoesNotMakeAParentNew(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	key := gnupg.NewKey(t)
	repo.Key = key
	parent := repo.Commit(map[string]string{"file": "parent"})
	repo.Clock = repo.Clock.Add(-time.Minute)
	child := repo.Commit(map[string]string{"file": "signed in the same second"})
	repo.Git("tag", "stable", child)
	c := follow(t, delta.Options{Source: repo.Dir, Keyring: key.Keyring, Ref: "stable"})
	c.syncTo(child)
	repo.Key = nil
	repo.Tag("stable", parent)
	_ = c.refuses("older")
}
