package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/internal/daemon"
	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/daemon/keeper"
	"github.com/deltafs/deltafs/internal/host/mounttable"
)

func mountCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount [SOURCE] DIR",
		Short: "Mount a tree and keep it current",
		Long: `Mount the current version of SOURCE on DIR, and leave a daemon that keeps it current.
SOURCE is an http, https or file URL or a path, naming a mirror's directory or one image.
Without it, DIR is looked up in /etc/fstab and then in Portage's repos.conf; flags override both.
With a version in the cache, no network is needed.`,
		Example: `  deltafs mount /var/db/repos/gentoo
  deltafs mount https://example.org/tree /mnt/tree --keyring tree.asc`,
		Args: cobra.RangeArgs(1, 2),
	}
	plan := newMountPlan(cmd)
	cmd.Flags().AddFlagSet(plan.flags)
	foreground := cmd.Flags().Bool("foreground", false, "stay in the foreground, and log to standard error")
	cmd.RunE = interruptible(func(ctx context.Context, args []string) error {
		settings, err := plan.settings(args)
		if err != nil {
			return err
		}
		return mount(ctx, settings, *foreground)
	})
	return cmd
}

func mount(ctx context.Context, settings daemon.Settings, foreground bool) error {
	job, err := daemon.NewJob(settings, terminal.logger())
	if err != nil {
		return err
	}
	if !foreground {
		return keeper.Spawn(ctx, job, terminal.show)
	}
	return keeper.Run(ctx, job, keeper.Observer{
		Log:   terminal.notice,
		Ready: terminal.endProgress,
		Starting: func(reply control.Reply) {
			terminal.show(control.Reply{Progress: reply.Progress})
		},
	})
}

// runDaemon is one of the two processes behind a mount.
func runDaemon(role keeper.Role) int {
	var err error
	if role == keeper.AsKeeper {
		err = keeper.Inherit()
	} else {
		err = daemon.Serve(resolveAfresh)
	}
	if err != nil {
		printError(err)
		return exitFailure
	}
	return 0
}

func umountCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "umount DIR",
		Short: "Unmount a tree",
		Args:  cobra.ExactArgs(1),
	}
	detach := cmd.Flags().Bool("detach", false, "unmount a tree that is in use too, and serve its users until they let go")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		m, err := mounttable.Find(args[0])
		if err != nil {
			return err
		}
		if err = daemon.Unmount(m); err != nil && *detach {
			return m.Detach()
		}
		return err
	}
	return cmd
}
