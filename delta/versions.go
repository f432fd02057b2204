package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// Version describes one version of a repository. Its text comes from a mirror.
type Version struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	// ID differs whenever the content does.
	ID          string `json:"id"`
	Format      Format `json:"format"`
	Description string `json:"description,omitempty"`
	// Signer is the fingerprint of the key that vouched for it, if one was checked.
	Signer string `json:"signer,omitempty"`
	// Published is zero when the mirror does not say, and Fetched when it is not here.
	Published time.Time `json:"published,omitzero"`
	Fetched   time.Time `json:"fetched,omitzero"`
}

// Date returns when v was published, or failing that when it was fetched.
func (v Version) Date() time.Time {
	if v.Published.IsZero() {
		return v.Fetched
	}
	return v.Published
}

func versionOf(gen cache.Generation) Version {
	return Version{
		Name: gen.Name, Version: gen.Version, ID: gen.ID, Format: Format(gen.Format),
		Description: gen.Description, Signer: gen.Signer, Published: gen.Published, Fetched: gen.Fetched,
	}
}

// Kept lists the versions that the cache can serve, oldest first.
func (s *Syncer) Kept() []Version {
	var kept []Version
	for _, gen := range s.cache.State().Generations {
		if s.trusts(gen) {
			kept = append(kept, versionOf(gen))
		}
	}
	return kept
}

// Offered lists the versions on the mirror with the newest index, oldest first.
func (s *Syncer) Offered(ctx context.Context) ([]Version, error) {
	var offered []Version
	err := s.eachOffer(ctx, s.cache.State(), func(offer) error { return nil }, func(o offer) error {
		for _, r := range o.Releases() {
			offered = append(offered, Version{
				Name: r.Name, Version: r.Version, ID: r.ID, Format: o.format.name,
				Description: r.Description, Signer: o.Head().Stamp.Signer, Published: r.Published,
			})
		}
		return nil
	})
	return offered, err
}

// Pin makes a version current, fetching it if it is not kept, and has Sync leave it
// so until [Syncer.Unpin]. The empty version means the current one.
func (s *Syncer) Pin(ctx context.Context, version string) (Report, error) {
	return s.update(ctx, func(u *update) error { return u.pin(ctx, version) })
}

// Rollback pins the version before from: the previous one kept, or else the previous
// one offered. The empty version means the current one.
func (s *Syncer) Rollback(ctx context.Context, from string) (Report, error) {
	return s.update(ctx, func(u *update) error {
		current := cmp.Or(from, s.Status().Current.Version)
		version, ok := versionBefore(s.Kept(), current)
		if !ok {
			offered, err := s.Offered(ctx)
			if version, ok = versionBefore(offered, current); !ok {
				return errors.Join(fmt.Errorf("no version before %s is kept or offered", current), err)
			}
		}
		return u.pin(ctx, version)
	})
}

func versionBefore(versions []Version, version string) (string, bool) {
	i := slices.IndexFunc(versions, func(v Version) bool { return v.Version == version })
	if i <= 0 {
		return "", false
	}
	return versions[i-1].Version, true
}

func (u *update) pin(ctx context.Context, version string) error {
	stay := func(state *cache.State) { state.Pinned = true }
	if gen, ok := u.find(version); ok {
		if sound, err := u.isSound(gen); err != nil {
			return err
		} else if sound {
			return u.commit(ctx, gen, nil, stay)
		}
	}
	if version == "" {
		return fmt.Errorf("%s is %w", u.origin.label, ErrNoVersion)
	}
	unexpired := func(o offer) error {
		if err := checkExpiry(o.Head().Stamp); err != nil {
			return fmt.Errorf("%s: %w", o.client, err)
		}
		return nil
	}
	return u.eachOffer(ctx, u.state(), unexpired, func(o offer) error {
		releases := o.Releases()
		i := slices.IndexFunc(releases, func(r format.Release) bool { return r.Version == version })
		if i < 0 {
			return fmt.Errorf("version %s is neither kept nor offered by %s", version, o.client)
		}
		return u.moveTo(ctx, o, releases[i], func(state *cache.State) {
			// The index counts as seen, or an older one could undo the step after Unpin.
			if stay(state); checkNotBehind(*state, o.Index) == nil {
				follow(state, o.Head())
			}
		})
	})
}

// Unpin lets the next Sync follow the mirror again.
func (s *Syncer) Unpin(ctx context.Context) error {
	if err := s.lock(ctx); err != nil {
		return err
	}
	defer s.unlock()
	return s.cache.Update(func(state *cache.State) { state.Pinned = false })
}
