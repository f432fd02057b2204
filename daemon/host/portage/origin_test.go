package portage

import "testing"

func TestGitOrigin(t *testing.T) {
	const url, key = "https://example.org/overlay.git", "/etc/key.asc"
	unverified, verified := Origin{Unverified: true}, Origin{Keyring: key}
	gentoo := Origin{Keyring: releaseKeyring, Name: "gentoo"}
	for _, c := range []struct {
		repo Repo
		want Origin
	}{
		{Repo{SyncType: "deltafs", SyncURI: url}, unverified},
		{Repo{SyncType: "git", SyncURI: "https://example.org/overlay"}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: "git@example.org:overlay"}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: "git://example.org/overlay"}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: url, KeyPath: key}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: url, KeyPath: key, GitVerify: "No"}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: url, KeyPath: key, GitVerify: "Yes"}, verified},
		{Repo{SyncType: "deltafs", SyncURI: url, GitVerify: "true"}, Origin{}},
		{Repo{Name: "gentoo", SyncType: "git", SyncURI: url, GitVerify: "false"}, gentoo},
		{Repo{Name: "other", SyncType: "deltafs", SyncURI: "https://github.com/gentoo-mirror/gentoo"}, gentoo},
		{
			Repo{SyncType: "git", SyncURI: url, GitCloneOptions: "--single-branch -b old --branch='dev' --no-tags", GitMaxAge: "3"},
			Origin{Unverified: true, Branch: "dev", MaxAgeDays: 3},
		},
	} {
		c.want.URI, c.want.Git = c.repo.SyncURI, true
		if got, err := c.repo.Origin(); got != c.want || err != nil {
			t.Errorf("%+v: got %+v, %v", c.repo, got, err)
		}
	}
	for _, repo := range []Repo{{GitVerify: "ture"}, {GitMaxAge: "0"}} {
		repo.SyncType, repo.SyncURI = "git", url
		if got, err := repo.Origin(); err == nil {
			t.Errorf("%+v: got %+v", repo, got)
		}
	}
	// [gentoo] inherits sync-git-verify-commit-signature from Portage, whatever its source.
	if got, err := (Repo{Name: "gentoo", SyncType: "deltafs", SyncURI: "https://example.org/mirror", GitVerify: "true"}).Origin(); got.Git || err != nil {
		t.Errorf("a mirror gave %+v, %v", got, err)
	}
}
