package daemon

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/internal/daemon/keeper"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// Recipe is what the command that mounted was given, without what it read from files.
// Its paths are absolute. A later binary reads it, so fields may only be added.
type Recipe struct {
	// Source is empty if fstab or repos.conf gave it.
	Source string
	Dir    string
	// Flags has the values of each flag that was set.
	Flags map[string][]string
}

// Resolver reads the settings of a mount afresh.
type Resolver func(Recipe, *slog.Logger) (Config, error)

// Settings pass from the command that mounts to the first server, and from each to the next.
type Settings struct {
	Recipe Recipe
	Config Config
}

// settingsFor returns the settings that a new server is to use.
func settingsFor(k *keeper.Client, resolve Resolver, log *slog.Logger) (s Settings, err error) {
	if err := json.Unmarshal(k.Settings, &s); err != nil {
		return s, fmt.Errorf("the settings of the mount: %w", err)
	}
	if k.Purpose != keeper.ToReload {
		return s, nil
	}
	fresh, err := resolve(s.Recipe, log)
	if err != nil {
		return s, err
	}
	s.Config = fresh.keepingMountOf(s.Config, log)
	return s, s.Config.checkFiles()
}

// keepingMountOf returns c with those settings of old that only a new mount can change.
func (c Config) keepingMountOf(old Config, log *slog.Logger) Config {
	oldQuery, _ := selection(old.Source)
	if query, _ := selection(c.Source); query != oldQuery {
		log.Warn(fmt.Sprintf("the source's query chooses another repository, so the source stays as it is until %s is mounted again", old.Dir))
		c.Source, c.Mirrors = old.Source, old.Mirrors
	}
	if c.Cache != old.Cache {
		log.Warn(fmt.Sprintf("the cache stays in %s until %s is mounted again", old.Cache, old.Dir))
	}
	if c.AllowOther != old.AllowOther || c.NoExec != old.NoExec {
		log.Warn(fmt.Sprintf("allow_other and noexec stay as they are until %s is mounted again", old.Dir))
	}
	if c.choice() != old.choice() {
		log.Warn(fmt.Sprintf("the offset and the partition stay as they are until %s is mounted again", old.Dir))
	}
	if c.Name != old.Name {
		log.Warn(fmt.Sprintf("the repository's name stays as it is until %s is mounted again", old.Dir))
	}
	c.Name, c.Offset, c.Partition = old.Name, old.Offset, old.Partition
	c.Dir, c.Cache, c.AllowOther, c.NoExec = old.Dir, old.Cache, old.AllowOther, old.NoExec
	return c
}

// choice says which filesystem of an image is served. The kernel knows files by their
// place in it, so every server of a connection must make the same.
func (c Config) choice() string { return fmt.Sprintf("%d %s", c.Offset, c.Partition) }

// checkFiles finds the mistakes that a mount with a cached version would show only at its next sync.
func (c Config) checkFiles() error {
	if filepath.IsAbs(c.Source) && len(c.Mirrors) == 0 {
		if _, err := os.Stat(c.Source); err != nil {
			return err
		}
	}
	if c.Keyring == "" {
		return nil
	}
	_, err := pgp.LoadKeyring(c.Keyring)
	return err
}
