package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/daemon"
	"github.com/deltafs/deltafs/internal/host/mounttable"
	"github.com/deltafs/deltafs/internal/host/portage"
)

// fromReposConf is the SOURCE that stands for what Portage has for the mount point.
const fromReposConf = "repos.conf"

// mountPlan gathers the settings of a mount. Flags override fstab, which overrides repos.conf.
type mountPlan struct {
	config daemon.Config
	// flags set config.
	flags       *pflag.FlagSet
	optionLists []string
	sloppy      bool
	portage     portage.System
	log         *slog.Logger
}

// newMountPlan returns a plan that cmd's -o fills.
func newMountPlan(cmd *cobra.Command) *mountPlan {
	p := &mountPlan{flags: pflag.NewFlagSet("", pflag.ContinueOnError), portage: portage.Host(), log: terminal.logger()}
	addMountFlags(p.flags, &p.config)
	cmd.Flags().StringArrayVarP(&p.optionLists, "options", "o", nil, "the flags of a mount, as a `LIST` of name=value")
	return p
}

// readOperands takes [SOURCE] DIR and the -o lists, and asks fstab for a missing source.
func (p *mountPlan) readOperands(args []string) error {
	for _, list := range p.optionLists {
		if err := setOptions(p.flags, list, nil, p.sloppy); err != nil {
			return err
		}
	}
	c := &p.config
	if c.Dir = args[len(args)-1]; c.Dir == "" || args[0] == "" {
		return usageError("an operand is empty")
	}
	if len(args) == 2 {
		c.Source = args[0]
	} else if err := p.readFstab(); err != nil {
		return err
	}
	// mount(8) makes a path of the word where a file has that name.
	if c.Source == "" || filepath.Base(c.Source) == fromReposConf {
		c.Source = fromReposConf
	}
	return nil
}

func (p *mountPlan) readFstab() error {
	entry, found, err := mounttable.FindInFstab(p.config.Dir)
	if !found {
		return err
	}
	p.log.Info(fmt.Sprintf("using %s, from %s", fetch.Redact(entry.Source), mounttable.FstabPath))
	p.config.Source = entry.Source
	if err := setOptions(p.flags, entry.Options, givenFlags(p.flags), false); err != nil {
		return fmt.Errorf("%w, in %s", err, mounttable.FstabPath)
	}
	return nil
}

// resolve completes the plan from Portage's configuration.
func (p *mountPlan) resolve() (daemon.Config, error) {
	c := &p.config
	// mount -a knows what is mounted by finding fstab's source in the mount table.
	c.Label = c.Source
	repo, err := p.portage.RepoAt(c.Dir)
	if repo.SyncType == portage.SyncDeltafs && !p.flags.Changed("interval") {
		c.Interval = 0
	}
	switch {
	case c.Source != fromReposConf && !portage.IsMirrorURI(c.Source):
		c.Label = ""
		return c.Resolved()
	case c.Source != fromReposConf:
		err = p.expandMirrors()
	case errors.Is(err, portage.ErrNoRepo):
		err = usageError("neither %s nor %s gives a source for %s, so name one before it", mounttable.FstabPath, p.portage.ReposConf(), c.Dir)
	case err == nil:
		err = p.useRepo(repo)
	}
	if err == nil && c.Cache == "" {
		// Named for the mount point, the cache outlasts a change of mirrors.
		c.Cache, err = daemon.DefaultCache(abspath.Canonical(c.Dir))
	}
	if err != nil {
		return *c, err
	}
	p.announce(repo)
	return c.Resolved()
}

func (p *mountPlan) useRepo(repo portage.Repo) error {
	origin, err := repo.Origin()
	if err != nil {
		return err
	}
	if err := setOptions(p.flags, repo.Options, givenFlags(p.flags), false); err != nil {
		return fmt.Errorf("%w, in the sync-deltafs-options of [%s]", err, repo.Name)
	}
	c := &p.config
	c.Source, c.Name = origin.URI, cmp.Or(c.Name, origin.Name)
	if c.Keyring == "" && !c.NoVerify {
		c.Keyring = origin.Keyring
	}
	if !p.flags.Changed("key-refresh") {
		c.KeyRefresh = keyRefreshOf(repo)
	}
	if days, err := strconv.ParseUint(repo.MaxAge, 10, 16); err == nil {
		const never = -1
		c.WarnAge = cmp.Or(time.Duration(days)*24*time.Hour, never)
	}
	return p.expandMirrors()
}

// keyRefreshOf follows sync-openpgp-key-refresh, except that no key server is asked.
func keyRefreshOf(repo portage.Repo) delta.KeyRefresh {
	switch strings.ToLower(repo.KeyRefresh) {
	case "", "true", "yes", "wkd":
		return delta.RefreshByWKD
	case "keyserver":
		return delta.RefreshFromMirror
	}
	return delta.RefreshOff
}

// expandMirrors replaces a mirror:// source, and takes over Portage's proxies and authorities.
func (p *mountPlan) expandMirrors() error {
	c := &p.config
	// A broken make.conf matters only where it holds the mirrors.
	c.Env, _ = p.portage.Environment()
	c.CAFile = cmp.Or(c.CAFile, c.Env["SSL_CERT_FILE"])
	if !portage.IsMirrorURI(c.Source) {
		return nil
	}
	locations, err := p.portage.Expand(c.Source)
	if err == nil {
		c.Source, c.Mirrors = locations[0], append(c.Mirrors, locations[1:]...)
	}
	return err
}

// announce says what was chosen.
func (p *mountPlan) announce(repo portage.Repo) {
	c := p.config
	text := "using " + fetch.Redact(c.Source)
	if len(c.Mirrors) > 0 {
		text += fmt.Sprintf(" (first of %d mirrors)", len(c.Mirrors)+1)
	}
	if c.Keyring != "" {
		text += " and the keys in " + c.Keyring
	}
	if c.Label != fromReposConf {
		p.log.Info(text)
		return
	}
	p.log.Info(fmt.Sprintf("%s, for [%s] in repos.conf", text, repo.Name))
	switch {
	case repo.SyncType != portage.SyncDeltafs && repo.SyncType != "":
		p.log.Warn(fmt.Sprintf("emerge --sync cannot update this mount until [%s] has sync-type = deltafs in place of %s", repo.Name, repo.SyncType))
	case c.Interval == 0 && repo.SyncType != "":
		p.log.Info("the tree changes only on emerge --sync or deltafs sync")
	}
	if c.Interval > 0 {
		p.log.Info(fmt.Sprintf("the tree is updated every %s, so run builds as: deltafs hold %s -- emerge ...", (*duration)(&c.Interval), c.Dir))
	}
}
