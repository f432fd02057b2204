package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/daemon/keeper"
	"github.com/deltafs/deltafs/daemon/mountspec"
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
	given := newMountArgs(cmd)
	cmd.Flags().AddFlagSet(given.options.Flags())
	foreground := cmd.Flags().Bool("foreground", false, "stay in the foreground, and log to standard error")
	cmd.RunE = interruptible(func(ctx context.Context, args []string) error {
		settings, err := given.settings(args)
		if err != nil {
			return err
		}
		return mount(ctx, settings, *foreground)
	})
	return cmd
}

// mountArgs are what a command line says about a mount.
type mountArgs struct {
	options mountspec.Options
	lists   []string
	sloppy  bool
	host    mountspec.Host
}

// newMountArgs adds -o to cmd.
func newMountArgs(cmd *cobra.Command) *mountArgs {
	a := &mountArgs{options: mountspec.Options{}, host: mountspec.ThisHost(terminal.logger())}
	cmd.Flags().StringArrayVarP(&a.lists, "options", "o", nil, "the flags of a mount, as a `LIST` of name=value")
	return a
}

// recipe takes the operands [SOURCE] DIR.
func (a *mountArgs) recipe(operands []string) (mountspec.Recipe, error) {
	err := a.options.Parse(strings.Join(a.lists, ","), a.sloppy)
	if len(operands) == 1 {
		return mountspec.NewRecipe("", operands[0], a.options), err
	}
	return mountspec.NewRecipe(operands[0], operands[1], a.options), err
}

func (a *mountArgs) settings(operands []string) (s daemon.Settings, err error) {
	if s.Recipe, err = a.recipe(operands); err == nil {
		s.Config, err = a.host.Resolve(s.Recipe)
	}
	return s, err
}

func mount(ctx context.Context, settings daemon.Settings, foreground bool) error {
	job, err := daemon.NewJob(settings, terminal.logger())
	if err != nil {
		return err
	}
	if !foreground {
		return keeper.Spawn(ctx, job, terminal.show)
	}
	return keeper.Run(ctx, job, terminal.show)
}

// runDaemon is one of the two processes behind a mount.
func runDaemon(role keeper.Role) int {
	var err error
	if role == keeper.AsKeeper {
		err = keeper.Inherit()
	} else {
		err = daemon.Serve()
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
