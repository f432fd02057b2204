// Package mountspec describes the settings of a mount, from the command line, fstab and
// Portage's repos.conf to the syncer.
//
// Each of those gives [Options], by the names in flags.go. A [Recipe] has what a command
// was given. [Host.Resolve] lays that over the other two, and makes a [Spec].
package mountspec

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

// Spec describes a mount. It passes as JSON from one server to the next, which may be a
// later binary, so its fields keep their names.
//
// The mounts that follow one cache must agree on all that says how to sync: see [Spec.Admit].
type Spec struct {
	delta.Options
	View
	// Label is set when Portage's configuration gave the source and its mirrors. It stands
	// for them in the mount table.
	Label string
	// Prefetch implies Lazy, and fills each generation in the background.
	Prefetch bool
	// Env stands in for variables that the environment lacks, such as Portage's proxies.
	Env map[string]string
	// Interval is the time between background syncs; zero means none.
	Interval time.Duration
}

// SyncerOptions returns the part of s that concerns syncing.
func (s Spec) SyncerOptions() delta.Options {
	opts := s.Options
	opts.Lazy = s.Lazy || s.Prefetch
	opts.Fetch.Getenv = func(name string) string { return cmp.Or(os.Getenv(name), s.Env[name]) }
	return opts
}

// Resolved returns s with a cache, and with absolute paths for its source.
func (s Spec) Resolved() (Spec, error) { return s.resolved(nil) }

func (s Spec) resolved(fstab []mounttable.Entry) (Spec, error) {
	s.Source, s.Cache, s.Mirrors = absolute(s.Source), absolute(s.Cache), absolutes(s.Mirrors)
	err := s.chooseCache(fstab)
	return s, err
}

// KeepingMountOf returns s with those settings of old that only a new mount can change.
func (s Spec) KeepingMountOf(old Spec, log *slog.Logger) Spec {
	stays := func(what string) { log.Warn(fmt.Sprintf("%s until %s is mounted again", what, old.Dir)) }
	oldQuery, _ := selection(old.Source)
	if query, _ := selection(s.Source); query != oldQuery {
		stays("the source's query chooses another repository, so the source stays as it is")
		s.Source, s.Mirrors = old.Source, old.Mirrors
	}
	var before, after Spec
	flagsBefore, flags := before.flags(), after.flags()
	before, after = old, s
	for _, name := range mountTimeFlags {
		if value, flag := flagsBefore.Lookup(name).Value.String(), flags.Lookup(name); flag.Value.String() != value {
			stays(fmt.Sprintf("--%s stays as it is, %q,", name, value))
			_ = flag.Value.Set(value) // The flag has printed it.
		}
	}
	after.Dir, after.Generic = old.Dir, old.Generic
	return after
}

// Choice says which filesystem of an image is served. The kernel knows files by their
// place in it, so every server of a connection must make the same.
func (s Spec) Choice() string { return fmt.Sprintf("%d %s", s.Offset, s.Partition) }

// absolute makes a path fit for a process with another working directory.
func absolute(location string) string {
	if location == "" || !fetch.IsPath(location) {
		return location
	}
	if abs, err := abspath.Of(location); err == nil {
		return abs
	}
	return location
}

func absolutes(locations []string) (all []string) {
	for _, location := range locations {
		all = append(all, absolute(location))
	}
	return all
}

func usage(format string, args ...any) error {
	return fmt.Errorf("%w: %s", delta.ErrOptions, fmt.Sprintf(format, args...))
}
