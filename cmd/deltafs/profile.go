package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/delta/startup"
	"github.com/deltafs/deltafs/fusefs"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

func profileCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "profile TREE DIR FILE -- COMMAND [ARG...]",
		Short: "Record what a command reads as it starts",
		Long: `Mount the directory TREE on DIR, run a command, and write to FILE what it read there.
TREE may be a deltafs mount. Publish FILE with --profile in the deltapack format, and a lazy
client fetches all of that in a few requests when the same start begins.`,
		Args: cobra.MinimumNArgs(4),
		RunE: func(_ *cobra.Command, args []string) error {
			out, err := durable.OutputAt(args[2], 0o666)
			if err != nil {
				return err
			}
			profile, err := recordProfile(abspath.Canonical(args[0]), abspath.Canonical(args[1]), args[3:])
			if err != nil {
				return err
			}
			if err := out.Access.WriteFile(out.Path, profile.Text()); err != nil {
				return err
			}
			say("recorded %d steps in %s", len(profile), args[2])
			return nil
		},
	}
}

func recordProfile(tree, dir string, command []string) (startup.Profile, error) {
	// The mount would hide, or hold, the very files that it serves.
	if dirtree.Contains(tree, dir) || dirtree.Contains(dir, tree) {
		return nil, fmt.Errorf("%s and %s overlap: choose an empty directory elsewhere to mount on", tree, dir)
	}
	snap, err := dirtree.Open(tree)
	if err != nil {
		return nil, err
	}
	recorder := startup.NewRecorder(snap)
	mounted, err := fusefs.Mount(dir, recorder, nil, fusefs.Options{Source: tree, OtherProcessesOnly: true})
	if err != nil {
		return nil, err
	}
	// A shell stands between, since this process must not execute a file of its own mount.
	err = runChild(append([]string{"/bin/sh", "-c", `exec "$@"`, "sh"}, command...))
	// Joined with the command's exit status, a failed unmount would not be printed.
	if err := cmp.Or(mounted.Unmount(), err); err != nil {
		return nil, err
	}
	if !recorder.Profile().Reads() {
		return nil, fmt.Errorf("the command read no file in %s: give it paths there, not in %s", dir, tree)
	}
	return recorder.Profile(), nil
}
