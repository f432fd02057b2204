package mountspec

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/daemon/host/portage"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/flagvalue"
)

// portageSays is what repos.conf has for a mount point.
type portageSays struct {
	repo portage.Repo
	// source is set if the recipe asks for it.
	source  string
	options Options
}

func (h Host) askPortage(r Recipe) (portageSays, error) {
	repo, err := h.Portage.RepoAt(r.Dir)
	p := portageSays{repo: repo, options: Options{}}
	// These defaults hold for a repository's location, whatever the source.
	if repo.SyncType == portage.SyncDeltafs {
		p.options["interval"] = []string{"0"}
	}
	switch {
	case r.Source != fromReposConf:
		return p, nil
	case errors.Is(err, portage.ErrNoRepo):
		return p, usage("neither %s nor %s gives a source for %s, so name one before it", h.Fstab, h.Portage.ReposConf(), r.Dir)
	case err != nil:
		return p, err
	}
	origin, err := repo.Origin()
	if err != nil {
		return p, err
	}
	origin.Options["keyring"], origin.Options["key-refresh"] = absolute(origin.Options["keyring"]), string(keyRefreshOf(repo))
	for name, value := range origin.Options {
		if value != "" {
			p.options[name] = []string{value}
		}
	}
	own := Options{}
	if err := own.Parse(repo.Options, false); err != nil {
		return p, fmt.Errorf("%w, in the sync-deltafs-options of [%s]", err, repo.Name)
	}
	p.source, p.options = origin.URI, own.over(p.options)
	return p, nil
}

// keyRefreshOf follows sync-openpgp-key-refresh, except that no key server is asked.
// As in Portage, a value that is not valid means true.
func keyRefreshOf(repo portage.Repo) delta.KeyRefresh {
	switch strings.ToLower(repo.KeyRefresh) {
	case "false", "no", "false-nowarn":
		return delta.RefreshOff
	case "keyserver":
		return delta.RefreshFromMirror
	}
	return delta.RefreshByWKD
}

// usePortage replaces a source that only Portage's configuration explains, and takes over
// Portage's proxies and authorities for it.
func (h Host) usePortage(s *Spec, p portageSays) error {
	if p.source == "" && !portage.IsMirrorURI(s.Source) {
		return nil
	}
	if p.source != "" && s.Format == delta.Git && s.Keyring == "" && !s.NoVerify {
		return usage("[%s] in repos.conf asks for signed commits, so give it the keys in sync-openpgp-key-path", p.repo.Name)
	}
	// mount -a knows what is mounted by finding fstab's source in the mount table.
	s.Label, s.Source = s.Source, cmp.Or(p.source, s.Source)
	if days, err := strconv.ParseUint(p.repo.MaxAge, 10, 16); err == nil && p.source != "" {
		const never = -1
		s.WarnAge = cmp.Or(time.Duration(days)*24*time.Hour, never)
	}
	// A broken make.conf matters only where it holds the mirrors.
	s.Env, _ = h.Portage.Environment()
	s.Fetch.CAFile = cmp.Or(s.Fetch.CAFile, absolute(s.Env["SSL_CERT_FILE"]))
	if portage.IsMirrorURI(s.Source) {
		locations, err := h.Portage.Expand(s.Source)
		if err != nil {
			return err
		}
		s.Alias, s.Source, s.Mirrors = s.Source, locations[0], append(s.Mirrors, locations[1:]...)
	}
	h.announce(*s, p.repo)
	return nil
}

// fromPortage reports whether Portage's configuration gave the source.
func (s Spec) fromPortage() bool { return s.Label != "" }

// shareWithLocation has a fixed mount go with the Portage location of its source, if there is
// one. It takes that one's cache in place of an empty one, and names the repository alike.
func (h Host) shareWithLocation(s *Spec) {
	h.Log = slog.New(slog.DiscardHandler)
	repos, _ := h.Portage.Repos() // Their faults are no concern of this mount.
	for _, repo := range repos {
		location, _, err := h.resolveAlone(NewRecipe("", repo.Location, Options{}))
		if err != nil || location.Admit(*s, false) != nil {
			continue
		}
		held, _ := delta.ListCache(location.Cache)
		sameName := s.Name == "" || s.Name == location.Name || location.Name == "" && len(held) == 1 && held[0].Name == s.Name
		used := unix.Access(location.Cache, unix.W_OK) == nil || repo.SyncType == portage.SyncDeltafs && ownsSystemCaches()
		if sameName && used && (s.Cache == location.Cache || isEmpty(s.Cache)) {
			s.Cache, s.Name = location.Cache, location.Name
			return
		}
	}
}

// announce says what was chosen.
func (h Host) announce(s Spec, repo portage.Repo) {
	text := "using " + fetch.Redact(s.Source)
	if len(s.Mirrors) > 0 {
		text += fmt.Sprintf(" (first of %d mirrors)", len(s.Mirrors)+1)
	}
	if s.Keyring != "" {
		text += " and the keys in " + s.Keyring
	}
	if s.Label != fromReposConf {
		h.Log.Info(text)
		return
	}
	h.Log.Info(fmt.Sprintf("%s, for [%s] in repos.conf", text, repo.Name))
	if s.NoVerify && s.Format == delta.Git && repo.KeyPath != "" && repo.GitVerify == "" {
		h.Log.Warn(fmt.Sprintf("as in Portage, no signature is checked until [%s] has sync-git-verify-commit-signature = true", repo.Name))
	}
	switch {
	case repo.SyncType != portage.SyncDeltafs && repo.SyncType != "":
		h.Log.Warn(fmt.Sprintf("emerge --sync cannot update this mount until [%s] has sync-type = deltafs in place of %s", repo.Name, repo.SyncType))
	case s.Interval == 0 && repo.SyncType != "":
		h.Log.Info("the tree changes only on emerge --sync or deltafs sync")
	}
	if s.Interval > 0 {
		h.Log.Info(fmt.Sprintf("the tree is updated every %s", (*flagvalue.Duration)(&s.Interval)))
	}
}
