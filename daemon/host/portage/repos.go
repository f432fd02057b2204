package portage

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/abspath"
)

// Values of sync-type. Portage dropped the last in 2015.
const (
	SyncDeltafs     = "deltafs"
	SyncGit         = "git"
	SyncSquashDelta = "squashdelta"
)

const (
	gentooName     = "gentoo"
	releaseKeyring = "/usr/share/openpgp-keys/gentoo-release.asc"
)

// ErrNoRepo reports that no repository has the location asked for.
var ErrNoRepo = errors.New("no repository has this location")

// Repo is a section of repos.conf.
type Repo struct {
	Name     string
	Location string
	SyncType string
	SyncURI  string
	KeyPath  string
	// Options is sync-deltafs-options, a list of mount options.
	Options string
	// KeyRefresh is sync-openpgp-key-refresh, and MaxAge sync-rsync-verify-max-age.
	KeyRefresh, MaxAge string
	// These are sync-git-verify-commit-signature, sync-git-verify-max-age-days and
	// sync-git-clone-extra-opts.
	GitVerify, GitMaxAge, GitCloneOptions string
}

// Repos returns the configured repositories.
func (s System) Repos() ([]Repo, error) {
	c := newINI(map[string]string{
		"eprefix": "", "eroot": s.root("ROOT"), "root": s.root("ROOT"), "portage_configroot": s.root("PORTAGE_CONFIGROOT"),
	})
	var err error
	if text := s.Getenv("PORTAGE_REPOSITORIES"); text != "" {
		err = c.parse("PORTAGE_REPOSITORIES", text)
	} else {
		var r reader
		err = cmp.Or(r.each(filepath.Join(s.Shipped, "repos.conf"), 0, c.parse), r.each(s.ReposConf(), 0, c.parse))
	}
	if err != nil {
		return nil, err
	}
	return c.repos()
}

func (c *ini) repos() (repos []Repo, err error) {
	for _, name := range c.names {
		get := func(key string) string {
			value, getErr := c.get(name, key)
			err = cmp.Or(err, getErr)
			return value
		}
		repos = append(repos, Repo{
			Name: name, Location: get("location"), SyncType: get("sync-type"), SyncURI: get("sync-uri"),
			KeyPath: get("sync-openpgp-key-path"), Options: get("sync-deltafs-options"),
			KeyRefresh: get("sync-openpgp-key-refresh"), MaxAge: get("sync-rsync-verify-max-age"),
			GitVerify: get("sync-git-verify-commit-signature"), GitMaxAge: get("sync-git-verify-max-age-days"),
			GitCloneOptions: get("sync-git-clone-extra-opts"),
		})
		if err != nil {
			return nil, err
		}
	}
	return repos, nil
}

// RepoAt returns the repository whose location is dir, or [ErrNoRepo].
func (s System) RepoAt(dir string) (Repo, error) {
	repos, err := s.Repos()
	if err != nil {
		return Repo{}, err
	}
	dir = abspath.Canonical(dir)
	for _, repo := range slices.Backward(repos) {
		if filepath.IsAbs(repo.Location) && abspath.Canonical(repo.Location) == dir {
			return repo, nil
		}
		if bare := strings.Trim(repo.Location, `"'`); bare != repo.Location && abspath.Canonical(bare) == dir {
			return Repo{}, fmt.Errorf("the location of [%s] in repos.conf is in quotes, which Portage takes as part of it; remove them", repo.Name)
		}
	}
	return s.repoAtPortdir(repos, dir)
}

// repoAtPortdir follows the old PORTDIR, with which Portage still moves Gentoo's tree.
func (s System) repoAtPortdir(repos []Repo, dir string) (Repo, error) {
	variables, _ := s.variables()
	portdir := cmp.Or(s.Getenv("PORTDIR"), variables["PORTDIR"])
	i := slices.IndexFunc(repos, func(r Repo) bool { return r.Name == gentooName })
	if i < 0 || !filepath.IsAbs(portdir) || abspath.Canonical(portdir) != dir {
		return Repo{}, ErrNoRepo
	}
	repos[i].Location = portdir
	return repos[i], nil
}
