package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload DIR | --all",
		Short: "Hand a mount to the installed binary, with its settings read afresh",
		Long: `Hand the mount on DIR to the binary that is now installed where the mount was started from.
It reads fstab, repos.conf, the mirrors and the keyring afresh; the flags that the mount was given still win.
Programs that use the tree notice only a pause. If the new binary cannot take over, the old one goes on.`,
		Args: cobra.MaximumNArgs(1),
	}
	all := cmd.Flags().Bool("all", false, "reload every mount that this user may")
	program := cmd.Flags().String("binary", "", "take the binary in `FILE`, at later reloads too")
	cmd.RunE = func(_ *cobra.Command, args []string) (err error) {
		if *all == (len(args) == 1) {
			return usageError("give either a directory or --all")
		}
		if *program != "" {
			if *program, err = abspath.Of(*program); err != nil {
				return err
			}
		}
		if *all {
			return reloadAll(*program)
		}
		m, err := mounttable.Reach(args[0])
		if err != nil {
			return err
		}
		return reload(m, *program)
	}
	return cmd
}

func reload(m mounttable.Mount, program string) error {
	result, err := control.Call(m, control.Request{Op: control.OpReload, Program: program}, terminal.show)
	if err == nil {
		say("%s is now served by %s", m.Dir, result.Program)
	}
	return err
}

func reloadAll(program string) (failure error) {
	mounts, failure := mounttable.All()
	for _, m := range mounts {
		if !(control.Peer{UID: uint32(os.Geteuid())}).Controls(m.Owner) {
			continue
		}
		if err := reload(m, program); err != nil {
			printError(err)
			failure = exitStatus(exitFailure)
		}
	}
	return failure
}
