package daemon

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/internal/base/rawpath"
	"github.com/deltafs/deltafs/internal/daemon/keeper"
	"github.com/deltafs/deltafs/internal/mountspec"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// Settings pass from the command that mounts to the first server, and from each to the next.
type Settings struct {
	Recipe mountspec.Recipe
	Config mountspec.Spec
}

// settingsFor returns the settings that a new server is to use.
func settingsFor(k *keeper.Client, log *slog.Logger) (s Settings, err error) {
	if err := json.Unmarshal(k.Settings, rawpath.JSON(&s)); err != nil {
		return s, fmt.Errorf("the settings of the mount: %w", err)
	}
	if k.Purpose != keeper.ToReload {
		return s, nil
	}
	fresh, err := mountspec.ThisHost(log).Resolve(s.Recipe)
	if err != nil {
		return s, err
	}
	s.Config = fresh.KeepingMountOf(s.Config, log)
	return s, checkFiles(s.Config)
}

// checkFiles finds the mistakes that a mount with a cached version would show only at its next sync.
func checkFiles(c mountspec.Spec) error {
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
