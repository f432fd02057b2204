package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/control"
)

func versionsCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "versions DIR | SOURCE",
		Short: "List the versions kept and offered, oldest first",
		Args:  cobra.ExactArgs(1),
	}
	from := newMountOrSource(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		result, err := from.call(args[0], control.Request{Op: control.OpVersions}, terminal.show)
		if err != nil {
			return err
		}
		if asJSON {
			return printJSON(result.Versions)
		}
		printVersions(result.Versions)
		return nil
	}
	addJSONFlag(cmd, &asJSON)
	return cmd
}

// printVersions shows where each version of a mount is, or the date and size of a source's.
func printVersions(versions []control.Version) {
	width, ofMount := 0, false
	for _, v := range versions {
		width, ofMount = max(width, len(v.Version.Version)), ofMount || v.Kept
	}
	for _, v := range versions {
		columns := []string{word(v.Mounted, "mounted"), word(v.Kept, "kept"), word(v.Offered, "offered"), v.Description}
		if !ofMount {
			columns = []string{word(!v.Published.IsZero(), v.Published.Local().Format(time.DateTime)), word(v.Size > 0, fmt.Sprintf("%7s", size(v.Size))), v.Description}
		}
		say("%s", strings.TrimRight(fmt.Sprintf("%-*s  %s", width, v.Version.Version, strings.Join(columns, "  ")), " "))
	}
}

// word returns text, or as many spaces.
func word(shown bool, text string) string {
	if shown {
		return text
	}
	return strings.Repeat(" ", len(text))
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
