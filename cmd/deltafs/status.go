package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
)

func statusCommand() *cobra.Command {
	var asJSON, asMetrics bool
	cmd := &cobra.Command{
		Use:   "status [DIR]",
		Short: "Describe one mount, or all",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			statuses, err := gatherStatuses(args)
			switch {
			case err != nil:
				return err
			case asJSON && len(args) == 1:
				return printJSON(statuses[0])
			case asJSON:
				return printJSON(statuses)
			case asMetrics:
				printMetrics(statuses)
			default:
				printStatuses(statuses)
			}
			return nil
		},
	}
	addJSONFlag(cmd, &asJSON)
	cmd.Flags().BoolVar(&asMetrics, "prometheus", false, "print metrics in Prometheus's text format")
	cmd.MarkFlagsMutuallyExclusive("json", "prometheus")
	return cmd
}

// gatherStatuses asks the named mount or all. Among all, one that does not answer
// has the reason as its error.
func gatherStatuses(dirs []string) ([]control.Status, error) {
	request := control.Request{Op: control.OpStatus}
	if len(dirs) == 1 {
		result, err := call(dirs[0], request)
		return []control.Status{result.Status}, err
	}
	mounts, err := mounttable.All()
	statuses := []control.Status{}
	for _, m := range mounts {
		result, err := control.Call(m, request, nil)
		if err != nil {
			result.Status = control.Status{Dir: m.Dir, Source: m.Source, LastError: err.Error()}
		}
		statuses = append(statuses, result.Status)
	}
	return statuses, err
}

func printStatuses(statuses []control.Status) {
	if len(statuses) == 0 {
		say("nothing is mounted")
	}
	for i, s := range statuses {
		if i > 0 {
			say("")
		}
		say("%s", s.Dir)
		for _, row := range statusRows(s) {
			say("  %-12s %s", row[0], row[1])
		}
	}
}

func statusRows(s control.Status) [][2]string {
	if s.PID == 0 {
		return [][2]string{{"source", s.Source}, {"last error", s.LastError}}
	}
	update := "none"
	if s.Route != "" {
		update = describeUpdate(s.Route, s.BytesFetched, s.BytesReused)
	}
	rows := [][2]string{{"version", describeVersion(s)}, {"warning", describeAvailability(s.Version, s.Availability)}}
	for _, old := range s.OldVersions {
		rows = append(rows, [2]string{"also in use", describeOld(old)}, [2]string{"warning", describeAvailability(old.Version, old.Availability)})
	}
	return slices.DeleteFunc(append(rows, [][2]string{
		{"source", fmt.Sprintf("%s (%s)", s.Source, s.Format)},
		{"mirror", otherMirror(s)},
		{"signer", cmp.Or(s.Signer, "none checked")},
		{"expires", relative(s.Expires, "")},
		{"content", describeContent(s)},
		{"cache", describeCache(s)},
		{"shared with", strings.Join(s.SharedWith, ", ")},
		{"last update", update},
		{"in all", describeTotals(s)},
		{"last sync", relative(s.LastSync, "never")},
		{"next sync", describeNextSync(s)},
		{"last error", cmp.Or(s.LastError, "none")},
		{"process", describeProcess(s)},
	}...), func(row [2]string) bool { return row[1] == "" })
}

func describeVersion(s control.Status) string {
	age := strings.Replace(humanize.RelTime(s.Date, time.Now(), "old", "ahead"), "now", "under a second old", 1)
	text := strings.TrimSpace(s.Name+" "+s.Version) + ", " + age
	if s.Pinned {
		text += ", pinned"
	}
	if s.Fixed {
		text += ", fixed"
	}
	if s.Offered != nil && !*s.Offered {
		text += ", not on the mirror"
	}
	if s.Waiting != "" {
		text += "; " + s.Waiting + " is ready"
	}
	return text
}

func describeOld(old control.OldVersion) string {
	var users []string
	for _, p := range old.Programs {
		users = append(users, fmt.Sprintf("%s (%d)", p.Name, p.PID))
	}
	if old.OtherPrograms > 0 {
		users = append(users, english.Plural(old.OtherPrograms, "program", "")+" of other users")
	}
	return old.Version + ", by " + cmp.Or(strings.Join(users, ", "), "open files")
}

// describeAvailability is empty when all is well.
func describeAvailability(version string, availability delta.Availability) string {
	switch availability {
	case delta.Leaving:
		return fmt.Sprintf("%s is about to leave the mirror; files that are not open or fetched by then will fail", version)
	case delta.Withdrawn:
		return fmt.Sprintf("%s has left the mirror; files that were not fetched may fail", version)
	}
	return ""
}

// otherMirror is empty when the source itself served.
func otherMirror(s control.Status) string {
	plain := func(location string) string { return strings.TrimRight(strings.TrimPrefix(location, "file://"), "/") }
	if strings.HasPrefix(plain(s.Source)+"/", plain(s.Mirror)+"/") {
		return ""
	}
	return s.Mirror
}

func describeContent(s control.Status) string {
	if s.Complete {
		return "complete, " + size(s.BytesTotal)
	}
	return fmt.Sprintf("%d%% here, %s of %s", 100*s.BytesPresent/max(s.BytesTotal, 1), size(s.BytesPresent), size(s.BytesTotal))
}

func describeCache(s control.Status) string {
	switch {
	case s.CacheSize > 0:
		return fmt.Sprintf("%s (%s of %s)", s.Cache, size(s.CacheBytes), size(s.CacheSize))
	case s.CacheBytes > 0:
		return fmt.Sprintf("%s (%s)", s.Cache, size(s.CacheBytes))
	}
	return s.Cache
}

func describeTotals(s control.Status) string {
	return fmt.Sprintf("%s fetched, %.1f s waited for the network, %s", size(s.TotalFetched), s.NetworkWaitSeconds, english.Plural(int(s.FailedReads), "failed read", ""))
}

func describeNextSync(s control.Status) string {
	switch {
	case s.Stopped:
		return "never: the mount is stopped, and only serves its remaining users"
	case s.Fixed:
		return "never: the mount stays on its version"
	case s.Syncing:
		return "running now"
	}
	return relative(s.NextSync, "when asked")
}

func describeProcess(s control.Status) string {
	text := fmt.Sprint(s.PID)
	if s.Restarts > 0 {
		text += fmt.Sprintf(", after %s; last because %s", english.Plural(s.Restarts, "restart", ""), s.LastRestart)
	}
	return text
}

func relative(t time.Time, unset string) string {
	if t.IsZero() {
		return unset
	}
	return humanize.Time(t)
}
