package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/internal/control"
	"github.com/deltafs/deltafs/internal/daemon"
	"github.com/deltafs/deltafs/internal/mounttable"
)

func mountCommand() *cobra.Command {
	var config daemon.Config
	var foreground bool
	var optionLists []string
	cmd := &cobra.Command{
		Use:   "mount [SOURCE] DIR",
		Short: "Mount a tree and keep it current",
		Long: `Mount the current version of SOURCE on DIR, and leave a daemon that keeps it current.
SOURCE is an http, https or file URL or a path, naming a mirror's directory or one image.
With a version in the cache, no network is needed.`,
		Args: cobra.ExactArgs(2),
	}
	cmd.RunE = interruptible(func(ctx context.Context, args []string) error {
		for _, list := range optionLists {
			if err := setOptions(cmd.Flags(), list); err != nil {
				return err
			}
		}
		config.Source, config.Dir = args[0], args[1]
		return mount(ctx, config, foreground)
	})
	addMountFlags(cmd.Flags(), &config)
	cmd.Flags().BoolVar(&foreground, "foreground", false, "stay in the foreground, and log to standard error")
	cmd.Flags().StringArrayVarP(&optionLists, "options", "o", nil, "any of these flags, as a `LIST` of name=value")
	return cmd
}

func mount(ctx context.Context, config daemon.Config, foreground bool) error {
	config, err := config.Resolved()
	if err != nil {
		return err
	}
	if !foreground {
		return daemon.Spawn(ctx, config, terminal.show)
	}
	return daemon.Run(ctx, config, daemon.Observer{
		Log:   terminal.notice,
		Ready: terminal.endProgress,
		Starting: func(reply control.Reply) {
			terminal.show(control.Reply{Progress: reply.Progress})
		},
	})
}

func daemonCommand() *cobra.Command {
	return &cobra.Command{
		Use:    daemon.SpawnedCommand + " DIR",
		Hidden: true,
		RunE:   interruptible(func(ctx context.Context, _ []string) error { return daemon.RunSpawned(ctx) }),
	}
}

func umountCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "umount DIR",
		Aliases: []string{"unmount"},
		Short:   "Unmount a tree",
		Args:    cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			m, err := mounttable.Find(args[0])
			if err != nil {
				return err
			}
			return daemon.Unmount(m)
		},
	}
}
