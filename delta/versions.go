package delta

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// Version describes one version of a repository. Its text comes from a mirror.
type Version struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	// ID differs whenever the content does. Promotion between deltapack mirrors keeps it.
	ID          string `json:"id"`
	Format      Format `json:"format"`
	Description string `json:"description,omitempty"`
	// Signer is the fingerprint of the key that vouched for it, if one was checked.
	Signer string `json:"signer,omitempty"`
	// Published is zero when the mirror does not say, and Fetched when it is not here.
	Published time.Time `json:"published,omitzero"`
	Fetched   time.Time `json:"fetched,omitzero"`
	// Size is that of an offered version's files together, if the index says.
	Size int64 `json:"size,omitempty"`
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
		Name: gen.Name, Version: gen.Version, ID: cmp.Or(gen.PromotedID, gen.ID), Format: Format(gen.Format),
		Description: gen.Description, Signer: gen.Signer, Published: gen.Published, Fetched: gen.Fetched,
	}
}

// named returns the first of the items with that name, or else the first with that ID.
func named[T any](items []T, version string, describe func(T) Version) (item T, found bool) {
	i := slices.IndexFunc(items, func(item T) bool { return describe(item).Version == version })
	if i < 0 {
		i = slices.IndexFunc(items, func(item T) bool { return describe(item).ID == version })
	}
	if i < 0 {
		return item, false
	}
	return items[i], true
}

// Kept lists the versions that the cache can serve, oldest first.
func (s *Syncer) Kept() []Version { return s.versionsOf(s.cache.State().Generations) }

func (s *Syncer) versionsOf(generations []cache.Generation) (trusted []Version) {
	for _, gen := range generations {
		if s.trusts(gen) {
			trusted = append(trusted, versionOf(gen))
		}
	}
	return trusted
}

func offeredVersion(o index.Offer, r format.Release) Version {
	return Version{
		Name: r.Name, Version: r.Version, ID: cmp.Or(r.PromotedID, r.ID), Format: Format(o.Format.Name),
		Description: r.Description, Signer: o.Head().Stamp.Signer, Published: r.Published, Size: r.Size,
	}
}

// releaseOf returns the release that has the given name or ID. Of several with one ID, it is the newest.
func releaseOf(o index.Offer, version string) (format.Release, error) {
	releases := slices.Clone(o.Releases())
	slices.Reverse(releases)
	release, found := named(releases, version, func(r format.Release) Version { return offeredVersion(o, r) })
	if !found {
		return release, notOffered{version, o.Client.String()}
	}
	return release, nil
}

type notOffered struct{ version, mirror string }

func (e notOffered) Error() string {
	return fmt.Sprintf("version %s is neither kept nor offered by %s", e.version, e.mirror)
}

func (notOffered) Unwrap() error { return ErrNoVersion }

// Offered lists the versions on the mirror with the newest index, oldest first.
func (s *Syncer) Offered(ctx context.Context) (offered []Version, err error) {
	o, err := s.newestOffer(ctx, s.origin.Client)
	if err != nil {
		return nil, err
	}
	for _, r := range o.Releases() {
		offered = append(offered, offeredVersion(o, r))
	}
	return offered, nil
}

func versionBefore(versions []Version, version string) (string, bool) {
	i := slices.IndexFunc(versions, func(v Version) bool { return v.Version == version || v.ID == version })
	if i <= 0 {
		return "", false
	}
	return versions[i-1].Version, true
}
