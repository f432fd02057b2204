package portage

import (
	"maps"
	"slices"
	"strings"
	"testing"
)

// listOf returns the options that are given, in order.
func listOf(o Origin) string {
	var given []string
	for _, name := range slices.Sorted(maps.Keys(o.Options)) {
		if o.Options[name] != "" {
			given = append(given, name+"="+o.Options[name])
		}
	}
	return strings.Join(given, ",")
}

func TestGitOrigin(t *testing.T) {
	const url, key = "https://example.org/overlay.git", "/etc/key.asc"
	const unverified, verified = "format=git,no-verify=true", "format=git,keyring=" + key
	const gentoo = "format=git,keyring=" + releaseKeyring + ",name=gentoo"
	for _, c := range []struct {
		repo Repo
		want string
	}{
		{Repo{SyncType: "deltafs", SyncURI: url}, unverified},
		{Repo{SyncType: "git", SyncURI: "https://example.org/overlay"}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: "git@example.org:overlay"}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: "git://example.org/overlay"}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: url, KeyPath: key}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: url, KeyPath: key, GitVerify: "No"}, unverified},
		{Repo{SyncType: "deltafs", SyncURI: url, KeyPath: key, GitVerify: "Yes"}, verified},
		{Repo{SyncType: "deltafs", SyncURI: url, GitVerify: "true"}, "format=git"},
		{Repo{Name: "gentoo", SyncType: "git", SyncURI: url, GitVerify: "false"}, gentoo},
		{Repo{Name: "other", SyncType: "deltafs", SyncURI: "https://github.com/gentoo-mirror/gentoo"}, gentoo},
		{
			Repo{SyncType: "git", SyncURI: url, GitCloneOptions: "--single-branch -b old --branch='dev' --no-tags", GitMaxAge: "3"},
			"format=git,max-age=3d,no-verify=true,ref=dev",
		},
		{Repo{SyncType: "deltafs", SyncURI: "https://example.org/overlay", GitCloneOptions: "--branch stable"}, "ref=stable"},
	} {
		if got, err := c.repo.Origin(); got.URI != c.repo.SyncURI || listOf(got) != c.want || err != nil {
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
	if got, err := (Repo{Name: "gentoo", SyncType: "deltafs", SyncURI: "https://example.org/mirror", GitVerify: "true"}).Origin(); listOf(got) != "" || err != nil {
		t.Errorf("a mirror gave %+v, %v", got, err)
	}
}
