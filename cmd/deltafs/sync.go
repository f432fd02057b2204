package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/daemon"
	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/host/mounttable"
)

// call sends a request to the daemon of dir, and shows what it says meanwhile.
func call(dir string, request control.Request) (control.Result, error) {
	m, err := mounttable.Reach(dir)
	if err != nil {
		return control.Result{}, err
	}
	return control.Call(m, request, terminal.show)
}

func syncCommand() *cobra.Command {
	var config daemon.Config
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "sync DIR | SOURCE --cache DIR",
		Short: "Update a mount now, or fill a cache",
		Long: `Update the mount on DIR, and return once every process sees the new version.
With --cache, fill that cache from SOURCE with no mount; the other flags apply only then.`,
		Args: cobra.ExactArgs(1),
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if config.Cache != "" {
			config.Source = args[0]
			return interruptible(func(ctx context.Context, _ []string) error { return syncCache(ctx, config, asJSON) })(cmd, args)
		}
		misplaced := strings.Contains(args[0], "://")
		cmd.Flags().Visit(func(flag *pflag.Flag) { misplaced = misplaced || flag.Name != "json" })
		if misplaced {
			return usageError("a mount syncs with the options it was mounted with; to fill a cache from a source, give --cache")
		}
		return updateMount(args[0], control.Request{Op: control.OpSync}, asJSON)
	}
	addSourceFlags(cmd.Flags(), &config)
	cmd.Flags().Lookup("cache").Usage = "fill the cache in `DIR`"
	addJSONFlag(cmd, &asJSON)
	return cmd
}

func addJSONFlag(cmd *cobra.Command, asJSON *bool) {
	cmd.Flags().BoolVar(asJSON, "json", false, "print JSON")
}

func syncCache(ctx context.Context, config daemon.Config, asJSON bool) error {
	config, err := config.Resolved()
	if err != nil {
		return err
	}
	opts := config.SyncerOptions()
	opts.Log, opts.Fetch.Progress = terminal.logger(), terminal.progress
	syncer, err := delta.Open(opts)
	if err != nil {
		return err
	}
	report, err := syncer.Sync(ctx)
	return errors.Join(err, printReport(report, asJSON), syncer.Close())
}

func updateMount(dir string, request control.Request, asJSON bool) error {
	staysPut := request.Op == control.OpPin && request.Version == ""
	if err := refuseInsideHold(dir); err != nil && !staysPut {
		return err
	}
	result, err := call(dir, request)
	return errors.Join(err, printReport(result.Report, asJSON))
}

func printReport(r delta.Report, asJSON bool) error {
	if r.Version == "" {
		return nil
	}
	if asJSON {
		return printJSON(r)
	}
	what := strings.TrimSpace(r.Name + " " + r.Version)
	switch {
	case !r.Changed && r.Pinned:
		say("%s is pinned", what)
	case !r.Changed:
		say("%s is current (%s fetched)", what, size(r.Fetched))
	default:
		if r.Previous != "" {
			what = strings.TrimSpace(fmt.Sprintf("%s %s -> %s", r.Name, r.Previous, r.Version))
		}
		if r.Pinned {
			what += ", pinned"
		}
		say("%s: %s", what, describeUpdate(r.Route, r.Fetched, r.Reused))
	}
	return nil
}

func describeUpdate(route string, fetched, reused int64) string {
	text := fmt.Sprintf("route %s, %s fetched, %s reused", route, size(fetched), size(reused))
	if reused > 0 {
		text += fmt.Sprintf(" (%d%% saved)", 100*reused/(reused+fetched))
	}
	return text
}
