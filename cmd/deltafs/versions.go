package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/host/mounttable"
	"github.com/deltafs/deltafs/snapshot"
)

func versionsCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "versions DIR",
		Short: "List the versions kept and offered, oldest first",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			result, err := call(args[0], control.Request{Op: control.OpVersions})
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(result.Versions)
			}
			printVersions(result.Versions)
			return nil
		},
	}
	addJSONFlag(cmd, &asJSON)
	return cmd
}

func printVersions(versions []control.Version) {
	width := 0
	for _, v := range versions {
		width = max(width, len(v.Version.Version))
	}
	for _, v := range versions {
		columns := []string{word(v.Mounted, "mounted"), word(v.Kept, "kept"), word(v.Offered, "offered"), v.Description}
		say("%-*s  %s", width, v.Version.Version, strings.TrimRight(strings.Join(columns, "  "), " "))
	}
}

// word returns text, or as many spaces.
func word(shown bool, text string) string {
	if shown {
		return text
	}
	return strings.Repeat(" ", len(text))
}

func diffCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "diff DIR [OLD [NEW]]",
		Short: "List the paths added, changed and removed between two kept versions",
		Long: `List the paths added, changed and removed between two kept versions.
NEW is the mounted version by default, and OLD the one before it. A new time alone is no change.`,
		Args: cobra.RangeArgs(1, 3),
		RunE: func(_ *cobra.Command, args []string) error {
			m, err := mounttable.Reach(args[0])
			if err != nil {
				return err
			}
			changes := []snapshot.Change{}
			request := control.Request{Op: control.OpDiff, OldVersion: operand(args, 1), Version: operand(args, 2)}
			_, err = control.Call(m, request, func(reply control.Reply) {
				if change := reply.Change; change != nil && asJSON {
					changes = append(changes, *change)
				} else if change != nil {
					say("%-7s %s", change.Kind, change.Path)
				}
			})
			if err == nil && asJSON {
				return printJSON(changes)
			}
			return err
		},
	}
	addJSONFlag(cmd, &asJSON)
	return cmd
}

// operand returns an optional operand, or the empty string.
func operand(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}

func rollbackCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rollback DIR [VERSION]",
		Short: "Go back to the previous version, or to VERSION, and stay there until unpin",
		Args:  cobra.RangeArgs(1, 2),
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) == 2 {
				return updateMount(args[0], control.Request{Op: control.OpPin, Version: args[1]}, false)
			}
			return updateMount(args[0], control.Request{Op: control.OpRollback}, false)
		},
	}
}

func pinCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "pin DIR [VERSION]",
		Short: "Stay on the mounted version, or on VERSION, across restarts",
		Args:  cobra.RangeArgs(1, 2),
		RunE: func(_ *cobra.Command, args []string) error {
			return updateMount(args[0], control.Request{Op: control.OpPin, Version: operand(args, 1)}, false)
		},
	}
}

func unpinCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "unpin DIR",
		Short: "Follow the mirror again, from the next sync on",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			_, err := call(args[0], control.Request{Op: control.OpUnpin})
			return err
		},
	}
}
