package delta

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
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
	// Retained has the versions that [Lease.Retain] keeps, by the names that it was given.
	Retained map[string]string `json:"retained,omitempty"`
	// MountPoints are those that [Syncer.NoteMountPoints] was given.
	MountPoints []string `json:"mount_points,omitempty"`
	// Keyring is the file whose keys last accepted an index.
	Keyring string `json:"keyring,omitempty"`
	// Selector is that of the [Options] of the last sync.
	Selector string `json:"-"`
	// LastSync is when it was last updated, or found to be current.
	LastSync time.Time `json:"last_sync,omitzero"`
	// Error says why its state cannot be read, if so.
	Error string `json:"error,omitempty"`

	repository cache.Repository
}

// ListCache describes the repositories in a cache directory, without opening it.
func ListCache(dir string) ([]Cached, error) {
	repositories, err := cache.List(dir)
	var list []Cached
	for _, r := range repositories {
		current, _ := r.State.Find(r.State.Current)
		c := Cached{
			Cache: dir, Source: r.State.Source, Name: current.Name, Version: current.Version, Pinned: r.State.Pinned,
			Retained: map[string]string{}, MountPoints: r.State.MountPoints, Keyring: r.State.Keyring, Selector: r.State.Selector,
			LastSync: r.Changed, repository: r,
		}
		for name, key := range r.State.References {
			gen, _ := r.State.Find(key)
			c.Name, c.Retained[name] = cmp.Or(c.Name, gen.Name), gen.Version
		}
		if r.Unreadable != nil {
			c.Error = r.Unreadable.Error()
		}
		list = append(list, c)
	}
	return list, err
}

// Bytes measures what the repository takes on disk.
func (c Cached) Bytes() int64 { return quota.Usage(c.repository.Dir) }

// InUse reports whether a [Syncer] of some process has the repository open.
func (c Cached) InUse() bool { return c.repository.InUse() }

// Provenance says whether the source that opts describes has filled the repository.
func (c Cached) Provenance(opts Options) Provenance {
	return identify(opts).provenance(c.repository.State)
}

// RemoveCache deletes what deltafs keeps in a cache directory, unless any of it is in use.
// Other files stay.
func RemoveCache(dir string) error { return cache.Remove(dir) }

const temporaryCaches = "deltafs-cache-*"

// useTemporaryCache gives o a new cache. It first removes those of this user's processes
// that were killed.
func (o *Options) useTemporaryCache() (err error) {
	dirs, _ := fs.Glob(os.DirFS(os.TempDir()), temporaryCaches)
	for _, name := range dirs {
		dir := filepath.Join(os.TempDir(), name)
		// One that is in use is locked, except just after it was made.
		if info, err := os.Lstat(dir); err == nil && info.IsDir() && int(info.Sys().(*syscall.Stat_t).Uid) == os.Geteuid() && time.Since(info.ModTime()) > time.Minute {
			_ = RemoveCache(dir)
		}
	}
	if o.Cache, err = os.MkdirTemp("", temporaryCaches); err != nil || o.keys == nil {
		return err
	}
	o.Keyring = filepath.Join(o.Cache, ".keyring")
	return os.WriteFile(o.Keyring, o.keys, 0o600)
}
