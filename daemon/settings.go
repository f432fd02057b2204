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

func (s Settings) view() viewSettings {
	return viewSettings{s.Config.View, s.Recipe, s.Config.Lazy, s.Config.Prefetch}
}

// settingsFor returns the settings of the repository that a new server is to use, and those
// of the mount that it may have to add.
func settingsFor(k *keeper.Client, log *slog.Logger) (s, wanted Settings, err error) {
	if s, err = decodeSettings(k.Offered.Settings); err != nil {
		return s, wanted, err
	}
	switch k.Purpose {
	case keeper.ToJoin:
		return s.joinedBy(k.Joining, k.Offered)
	case keeper.ToReload:
		s = s.ledByAMountOf(k.Offered)
		fresh, err := mountspec.ThisHost(log).Resolve(s.Recipe)
		if err != nil {
			return s, wanted, err
		}
		s.Config = fresh.KeepingMountOf(s.Config, log)
		return s, s, checkFiles(s.Config)
	}
	return s, s, nil
}

// mountsInPlace returns the settings of those that have not left their mount points, the oldest first.
func (s Settings) mountsInPlace(state keeper.State) (mounts []viewSettings) {
	known := memoOf(state)
	for _, m := range state.Mounts {
		if m.Entry.InPlace() {
			mounts = append(mounts, known.viewOf(m, s))
		}
	}
	return mounts
}

func follows(v viewSettings) bool { return !v.Fixed() }

// ledByAMountOf passes the lead to another mount, once the one that gave the settings is gone.
// That one's line of fstab no longer speaks for the others. No fixed mount leads one that follows.
func (s Settings) ledByAMountOf(state keeper.State) Settings {
	known, mounts := memoOf(state), s.mountsInPlace(state)
	if slices.ContainsFunc(state.Mounts, func(m *keeper.Mount) bool { return follows(known.viewOf(m, s)) }) {
		mounts = slices.DeleteFunc(mounts, viewSettings.Fixed)
	}
	if len(mounts) > 0 && !slices.ContainsFunc(mounts, func(v viewSettings) bool { return v.Dir == s.Config.Dir }) {
		s.Recipe, s.Config.View = mounts[0].Recipe, mounts[0].View
	}
	return s
}

// joinedBy is settingsFor when a further mount joins those of state. The first one that
// follows the mirror decides how the repository is synced.
func (s Settings) joinedBy(job *keeper.Job, state keeper.State) (_, joining Settings, err error) {
	if joining, err = decodeSettings(job.Settings); err != nil {
		return s, joining, err
	}
	led, running := s.ledByAMountOf(state), s.Config
	followed := slices.ContainsFunc(s.mountsInPlace(state), follows)
	running.Dir = led.Config.Dir
	switch err = running.Admit(joining.Config, followed && !joining.Config.Fixed()); {
	case followed:
		s = led
	case !joining.Config.Fixed():
		s = joining
	}
	return s, joining, err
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
