package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// call sends a request to the daemon of dir, and shows what it says meanwhile.
func call(dir string, request control.Request) (control.Result, error) {
	m, err := mounttable.Reach(dir)
	if err != nil {
		return control.Result{}, err
	}
	return control.Call(m, request, terminal.show)
}

// allowOlderFlag follows a mirror that really went back.
const allowOlderFlag = "allow-older"

func syncCommand() *cobra.Command {
	var from source
	var asJSON, dryRun bool
	request := control.Request{Op: control.OpSync}
	cmd := &cobra.Command{
		Use:   "sync DIR | SOURCE --cache DIR",
		Short: "Update a mount now, or fill a cache",
		Long: `Update the mount on DIR, and return once every process sees the new version.
With --cache, fill that cache from SOURCE with no mount. The flags that describe a
source apply only then.`,
		Args: cobra.ExactArgs(1),
	}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if dryRun {
			request.Op = control.OpDryRun
		} else if request.AllowOlder {
			request.Op = control.OpRewind
		}
		if from.Cache != "" {
			if _, err := os.Stat(from.Cache); dryRun && errors.Is(err, fs.ErrNotExist) {
				from.Cache = "" // A temporary one is as empty.
			}
			result, err := from.call(args[0], request, nil)
			return printOutcome(result.Report, err, asJSON)
		}
		if !fetch.IsPath(args[0]) || from.described() {
			err := usageError("a mount syncs with the options it was mounted with; to fill a cache from a source, give --cache")
			return printOutcome(delta.Report{}, err, asJSON)
		}
		return updateMount(args[0], request, asJSON)
	}
	from.addFlags(cmd.Flags(), "fill the cache in `DIR`")
	cmd.Flags().BoolVar(&request.AllowOlder, allowOlderFlag, false, "follow a mirror that was rebuilt or went back to an older version, this once")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "say which version it would take, by which route and for about how many bytes")
	addJSONFlag(cmd, &asJSON)
	return cmd
}

func addJSONFlag(cmd *cobra.Command, asJSON *bool) {
	cmd.Flags().BoolVar(asJSON, "json", false, "print JSON")
}

func updateMount(dir string, request control.Request, asJSON bool) error {
	result, err := call(dir, request)
	return printOutcome(result.Report, err, asJSON)
}

// syncOutcome is what sync --json prints, on failure too. It is a promise to scripts.
type syncOutcome struct {
	delta.Report
	Error string `json:"error,omitempty"`
}

// printOutcome shows how an update went, and passes its error on.
func printOutcome(report delta.Report, err error, asJSON bool) error {
	if !asJSON {
		printReport(report)
		return err
	}
	outcome := syncOutcome{Report: report}
	if err != nil {
		outcome.Error = textfile.WithoutCredentials(err.Error())
	}
	return errors.Join(err, printJSON(outcome))
}

func printReport(r delta.Report) {
	if r.Version == "" {
		return
	}
	what := strings.TrimSpace(r.Name + " " + r.Version)
	switch {
	case !r.Changed && r.Pinned:
		say("%s is pinned", what)
	case !r.Changed && r.AtMost:
		say("%s is current, but incomplete: would fetch %s", what, describeEstimate(r))
	case !r.Changed:
		say("%s is current (%s fetched)", what, size(r.Fetched))
	default:
		if r.Previous != "" {
			what = strings.TrimSpace(fmt.Sprintf("%s %s -> %s", r.Name, r.Previous, r.Version))
		}
		if r.Pinned {
			what += ", pinned"
		}
		if r.DryRun {
			say("%s: would take route %s, and fetch %s", what, r.Route, describeEstimate(r))
		} else {
			say("%s: %s", what, describeUpdate(r.Route, r.Fetched, r.Reused))
		}
	}
}

func describeEstimate(r delta.Report) string {
	switch {
	case r.ToFetch == nil:
		return "an amount that the index does not tell"
	case r.AtMost:
		return "at most " + size(*r.ToFetch)
	}
	return "about " + size(*r.ToFetch)
}

func describeUpdate(route string, fetched, reused int64) string {
	text := fmt.Sprintf("route %s, %s fetched, %s reused", route, size(fetched), size(reused))
	if reused > 0 {
		text += fmt.Sprintf(" (%d%% saved)", 100*reused/(reused+fetched))
	}
	return text
}
