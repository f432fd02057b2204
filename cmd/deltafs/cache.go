package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/flagvalue"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// listedCache is a line of deltafs cache.
type listedCache struct {
	delta.Cached
	// Bytes is what it takes on disk.
	Bytes int64 `json:"bytes"`
	InUse bool  `json:"in_use"`
}

func cacheCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "cache [CACHE...]",
		Short: "List the caches with their sources and sizes, or remove unused ones",
		Long:  "List the given cache directories, or else those in the default place and those of all mounts.",
		Args:  cobra.ArbitraryArgs,
		RunE: func(_ *cobra.Command, dirs []string) error {
			caches, err := listCaches(dirs)
			switch {
			case err != nil:
				return err
			case asJSON:
				return printJSON(caches)
			}
			return printCaches(caches)
		},
	}
	addJSONFlag(cmd, &asJSON)
	cmd.AddCommand(cacheRemoveCommand(), cachePruneCommand())
	return cmd
}

func cacheRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "remove CACHE...",
		Short: "Remove caches that are not in use",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(_ *cobra.Command, dirs []string) error {
			caches, err := listCaches(dirs)
			if err != nil {
				return err
			}
			if i := slices.IndexFunc(caches, func(c listedCache) bool { return c.InUse }); i >= 0 {
				return fmt.Errorf("the cache %s is in use; unmount it first, or wait for its sync to end", caches[i].Cache)
			}
			return removeCaches(caches, false)
		},
	}
}

func cachePruneCommand() *cobra.Command {
	var dryRun bool
	var unusedFor time.Duration
	cmd := &cobra.Command{
		Use:   "prune",
		Short: "Remove the caches in the default place that are not in use",
		Long:  "Remove the caches in the default place, except those that are in use, pinned or unreadable,\nthose that keep a version for a mount, and those that fstab, repos.conf or a systemd unit names.",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			caches, errList := listCaches(nil)
			place, err := mountspec.DefaultPlace()
			if err = cmp.Or(errList, err); err != nil {
				return err
			}
			isDeclared, err := mountspec.ThisHost(slog.New(slog.DiscardHandler)).Declared()
			if err != nil {
				return fmt.Errorf("no cache is removed, since it is not known which ones mounts need: %w", err)
			}
			spared := map[string]bool{}
			for _, c := range caches {
				recent := unusedFor > 0 && time.Since(c.LastSync) < unusedFor
				elsewhere := filepath.Dir(c.Cache) != abspath.Canonical(place)
				spared[c.Cache] = spared[c.Cache] || elsewhere || c.InUse || c.Pinned || len(c.Retained) > 0 || c.Error != "" || recent || isDeclared(c.Cached)
			}
			return removeCaches(slices.DeleteFunc(caches, func(c listedCache) bool { return spared[c.Cache] }), dryRun)
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "only say what would be removed")
	cmd.Flags().Var((*flagvalue.Duration)(&unusedFor), "unused-for", "spare the caches that were synced within this `DURATION`, such as 30d")
	return cmd
}

// listCaches describes the given directories or, with none, all that it can find.
func listCaches(dirs []string) ([]listedCache, error) {
	mounted := mountedCaches()
	given := len(dirs) > 0
	if !given {
		place, err := mountspec.DefaultPlace()
		if err != nil {
			return nil, err
		}
		for _, c := range mountspec.CachesIn(place) {
			dirs = append(dirs, c.Cache)
		}
		dirs = append(dirs, mounted...)
	}
	for i, dir := range dirs {
		dirs[i] = abspath.Canonical(dir)
	}
	caches := []listedCache{}
	for _, dir := range slices.Compact(slices.Sorted(slices.Values(dirs))) {
		repositories, err := delta.ListCache(dir)
		if err != nil && given {
			return nil, err
		}
		for _, c := range repositories {
			// No process holds a mount's cache while its server is being replaced.
			caches = append(caches, listedCache{c, c.Bytes(), c.InUse() || slices.Contains(mounted, dir)})
		}
	}
	return caches, nil
}

func mountedCaches() (dirs []string) {
	statuses, _ := gatherStatuses(nil)
	for _, status := range statuses {
		if status.Cache != "" {
			dirs = append(dirs, abspath.Canonical(status.Cache))
		}
	}
	return dirs
}

func printCaches(caches []listedCache) error {
	if len(caches) == 0 {
		say("there are no caches")
		return nil
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "CACHE\tSIZE\tUSE\tVERSION\tSOURCE")
	for _, c := range caches {
		use, version := "synced "+humanize.Time(c.LastSync), cmp.Or(strings.TrimSpace(c.Name+" "+c.Version), "none")
		if c.InUse {
			use = "in use"
		} else if c.Source == "" && c.Version == "" {
			use = "never synced"
		}
		if c.Pinned {
			version += ", pinned"
		}
		for _, dir := range slices.Sorted(maps.Keys(c.Retained)) {
			version += fmt.Sprintf(", %s for %s", c.Retained[dir], dir)
		}
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n",
			textfile.Printable(c.Cache), size(c.Bytes), use, textfile.Printable(version), textfile.Printable(cmp.Or(c.Error, c.Source)))
	}
	return table.Flush()
}

// removeCaches goes on past a cache that it cannot remove.
func removeCaches(caches []listedCache, dryRun bool) (failures error) {
	if len(caches) == 0 {
		say("no cache is unused")
	}
	bytes := map[string]int64{}
	for _, c := range caches {
		bytes[c.Cache] += c.Bytes
	}
	for _, dir := range slices.Sorted(maps.Keys(bytes)) {
		if dryRun {
			say("would remove %s (%s)", dir, size(bytes[dir]))
		} else if err := delta.RemoveCache(dir); err != nil {
			failures = errors.Join(failures, err)
		} else {
			say("removed %s (%s)", dir, size(bytes[dir]))
		}
	}
	return failures
}
