package daemon

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/daemon/keeper"
	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/internal/base/rawpath"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// Settings pass from the command that mounts to the first server, and from each to the next.
type Settings struct {
	Recipe mountspec.Recipe
	Config mountspec.Spec
}

func decodeSettings(data json.RawMessage) (s Settings, err error) {
	if err := json.Unmarshal(data, rawpath.JSON(&s)); err != nil {
		return s, fmt.Errorf("the settings of the mount: %w", err)
	}
	return s, nil
}

// settingsFor returns the settings of the repository that a new server is to use, and those
// of the mount that it may have to add.
func settingsFor(k *keeper.Client, log *slog.Logger) (s Settings, wanted mountspec.Spec, err error) {
	if s, err = decodeSettings(k.Offered.Settings); err != nil {
		return s, wanted, err
	}
	switch k.Purpose {
	case keeper.ToJoin:
		return s.joinedBy(k.Joining, k.Offered)
	case keeper.ToReload:
		fresh, err := mountspec.ThisHost(log).Resolve(s.Recipe)
		if err != nil {
			return s, wanted, err
		}
		s.Config = fresh.KeepingMountOf(s.Config, log)
		return s, s.Config, checkFiles(s.Config)
	}
	return s, s.Config, nil
}

// joinedBy is settingsFor when a further mount joins those of state. The first one that
// follows the mirror decides how the repository is synced.
func (s Settings) joinedBy(job *keeper.Job, state keeper.State) (Settings, mountspec.Spec, error) {
	joining, err := decodeSettings(job.Settings)
	if err != nil {
		return s, joining.Config, err
	}
	known := memoOf(state)
	followed := slices.ContainsFunc(state.Mounts, func(m *keeper.Mount) bool { return !known.viewOf(m, s.Config).Fixed() && m.Entry.InPlace() })
	follows := !joining.Config.Fixed()
	running := s.Config
	if i := slices.IndexFunc(state.Mounts, func(m *keeper.Mount) bool { return m.Entry.InPlace() }); i >= 0 {
		running.Dir = state.Mounts[i].Entry.Dir // The mount that gave the settings may be gone.
	}
	if err = running.Admit(joining.Config, followed && follows); follows && !followed {
		s = joining
	}
	return s, joining.Config, err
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
