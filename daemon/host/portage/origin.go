package portage

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/fetch"
)

// Origin is where deltafs gets a repository.
type Origin struct {
	// URI may be a mirror:// one.
	URI string
	// Options are the flags of a mount that do as Portage would. An empty one is not given.
	Options map[string]string
}

// Origin returns the repository's sync-uri or, in place of an rsync copy of Gentoo's
// tree, Gentoo's snapshots.
func (r Repo) Origin() (Origin, error) {
	switch {
	case r.Name == gentooName && (r.SyncURI == "" || r.SyncType == "rsync" || r.SyncType == "webrsync" || strings.HasPrefix(r.SyncURI, "rsync://")):
		return Origin{gentooSnapshots, map[string]string{"keyring": cmp.Or(r.KeyPath, releaseKeyring), "name": gentooName}}, nil
	case !slices.Contains([]string{SyncDeltafs, SyncGit, SyncSquashDelta}, r.SyncType) && !gentooGit.MatchString(r.SyncURI):
		return Origin{}, fmt.Errorf("[%s] in repos.conf has sync-type %q; set it to deltafs and sync-uri to a git repository or a mirror, or give a SOURCE", r.Name, r.SyncType)
	case r.SyncURI == "" || strings.ContainsAny(r.SyncURI, "\n"):
		return Origin{}, fmt.Errorf("[%s] in repos.conf needs a sync-uri of one line", r.Name)
	case fetch.IsPath(r.SyncURI) && !filepath.IsAbs(r.SyncURI):
		return Origin{}, fmt.Errorf("the sync-uri of [%s] in repos.conf is neither a URL nor an absolute path", r.Name)
	case r.isGit():
		return r.gitOrigin()
	case strings.HasPrefix(r.SyncURI, mirrorScheme+gentooName+"/"):
		return Origin{r.SyncURI, map[string]string{"keyring": cmp.Or(r.KeyPath, releaseKeyring)}}, nil
	}
	options := map[string]string{"keyring": r.KeyPath}
	if r.SyncType == SyncDeltafs { // The address may still be a git repository's.
		options["ref"] = branchOf(r.GitCloneOptions)
	}
	return Origin{r.SyncURI, options}, nil
}

// gentooGit matches Gentoo's own git repositories.
var gentooGit = regexp.MustCompile(`^[a-z+]*(://)?(git@)?(` +
	`(anongit|git)\.gentoo\.org[:/](git/)?repo/(sync/)?gentoo|` +
	`(github\.com|codeberg\.org)[:/]gentoo(-mirror)?/gentoo)(\.git)?/?$`)

// isGit goes by the configuration alone. A mirror must never be able to pass for a git
// repository, which may go unverified.
func (r Repo) isGit() bool {
	return r.SyncType == SyncGit || fetch.IsGitURL(r.SyncURI) || gentooGit.MatchString(r.SyncURI)
}

func (r Repo) gitOrigin() (Origin, error) {
	options := map[string]string{"format": SyncGit, "keyring": r.KeyPath, "ref": branchOf(r.GitCloneOptions)}
	verify := strings.ToLower(r.GitVerify)
	switch {
	case r.Name == gentooName || gentooGit.MatchString(r.SyncURI):
		options["name"], options["keyring"] = gentooName, cmp.Or(r.KeyPath, releaseKeyring)
	case verify == "" || verify == "false" || verify == "no":
		options["keyring"], options["no-verify"] = "", "true"
	case verify != "true" && verify != "yes":
		return Origin{}, fmt.Errorf("the sync-git-verify-commit-signature of [%s] in repos.conf must be yes, no, true or false", r.Name)
	}
	if r.GitMaxAge != "" {
		days, err := strconv.Atoi(r.GitMaxAge)
		if err != nil || days <= 0 {
			return Origin{}, fmt.Errorf("the sync-git-verify-max-age-days of [%s] in repos.conf must be a positive number", r.Name)
		}
		options["max-age"] = fmt.Sprint(days, "d")
	}
	return Origin{r.SyncURI, options}, nil
}

var branchOption = regexp.MustCompile(`(?:^|\s)(?:--branch(?:=|\s+)|-b\s*)["']?([^\s"']+)`)

// branchOf returns the branch that the options of git clone choose, if any.
func branchOf(options string) (branch string) {
	for _, match := range branchOption.FindAllStringSubmatch(options, -1) {
		branch = match[1]
	}
	return branch
}
