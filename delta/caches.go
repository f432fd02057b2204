package delta

import (
	"time"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
)

// Cached describes one repository in a cache directory.
type Cached struct {
	Cache string `json:"cache"`
	// Source, Name and Version are empty until a first update has succeeded.
	Source  string `json:"source"`
	Name    string `json:"name"`
	Version string `json:"version"`
	Pinned  bool   `json:"pinned"`
	// Bytes is what it takes on disk.
	Bytes int64 `json:"bytes"`
	// LastSync is when it was last updated, or found to be current.
	LastSync time.Time `json:"last_sync,omitzero"`
	// InUse means that a [Syncer] of some process has it open.
	InUse bool `json:"in_use"`
	// Error says why its state cannot be read, if so.
	Error string `json:"error,omitempty"`
}

// ListCache describes the repositories in a cache directory, without opening it.
func ListCache(dir string) ([]Cached, error) {
	repositories, err := cache.List(dir)
	var list []Cached
	for _, r := range repositories {
		current, _ := r.State.Find(r.State.Current)
		c := Cached{
			Cache: dir, Source: r.State.Source, Name: current.Name, Version: current.Version, Pinned: r.State.Pinned,
			Bytes: quota.Usage(r.Dir), LastSync: r.Changed, InUse: r.InUse,
		}
		if r.Unreadable != nil {
			c.Error = r.Unreadable.Error()
		}
		list = append(list, c)
	}
	return list, err
}

// RemoveCache deletes what deltafs keeps in a cache directory, unless any of it is in use.
// Other files stay.
func RemoveCache(dir string) error { return cache.Remove(dir) }
