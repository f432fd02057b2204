package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon"
	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
)

// The exit codes of mount(8).
const (
	mountExitUsage   = 1
	mountExitSystem  = 2
	mountExitFailure = 32
)

func hasHelperName(program string) bool { return strings.HasPrefix(filepath.Base(program), "mount.") }

// calledAsHelper reports whether mount(8) runs this program, by a link or through
// mount.fuse, which says "deltafs SOURCE DIR -o LIST".
func calledAsHelper(root *cobra.Command, argv []string) bool {
	if hasHelperName(argv[0]) {
		return true
	}
	if len(argv) != 5 || argv[3] != "-o" || strings.HasPrefix(argv[1], "-") || strings.HasPrefix(argv[1], cobra.ShellCompRequestCmd) {
		return false
	}
	_, _, err := root.Find(argv[1:2])
	return err != nil
}

func helperCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount.deltafs SOURCE DIR [-sfnv] [-o LIST]",
		Short: "Mount a deltafs for mount(8), fstab and systemd",
		Long: `mount(8) runs this for the types deltafs and fuse.deltafs.

SOURCE is as for deltafs mount. The word repos.conf stands for what Portage has for DIR.
LIST takes each flag of deltafs mount as name or name=value, and mount's generic options.
The mount is always read-only, nosuid and nodev.

The exit code is 0 once DIR is readable, 1 for wrong usage or missing permission,
2 for a system error, and 32 when the mount failed.`,
		Example:           "  mount -t deltafs https://example.org/tree /mnt/tree -o keyring=/etc/tree.asc,lazy",
		Version:           buildVersion(),
		Args:              cobra.ExactArgs(2),
		SilenceUsage:      true,
		SilenceErrors:     true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	given, flags := newMountArgs(cmd), cmd.Flags()
	flags.BoolVarP(&given.sloppy, "sloppy", "s", false, "ignore unknown options")
	fake := flags.BoolP("fake", "f", false, "check the options, and mount nothing")
	verbose := flags.BoolP("verbose", "v", false, "say what was mounted")
	namespace := flags.StringP("namespace", "N", "", "not supported; use nsenter(1)")
	flags.BoolP("no-mtab", "n", false, "ignored")
	flags.StringP("type", "t", "", "ignored")
	cmd.RunE = interruptible(func(ctx context.Context, args []string) error {
		if *namespace != "" {
			return usageError("-N is not supported; run mount under nsenter")
		}
		if slices.Contains(mountspec.Split(strings.Join(given.lists, ",")), "remount") {
			return remount(args[1], *fake)
		}
		settings, err := given.settings(args)
		if err != nil || *fake {
			return err
		}
		config := settings.Config
		settings.Recipe = given.host.WithoutFstabLine(settings.Recipe)
		if mountedUnrecognisably(config) {
			terminal.logger().Info(fmt.Sprintf("%s %v", config.Dir, daemon.ErrAlreadyMounted))
			return nil
		}
		if err = mount(ctx, settings, false); err == nil && *verbose {
			say("mounted %s, with its cache in %s", config.Dir, config.Cache)
		}
		return err
	})
	return cmd
}

// mountedUnrecognisably reports a live mount that mount -a would have skipped, had
// the mount table shown the credentials in its source.
func mountedUnrecognisably(config mountspec.Spec) bool {
	m, err := mounttable.Find(config.Dir)
	return err == nil && m.Source != config.Source && m.Source == fetch.Redact(config.Source) && !m.Dead()
}

// remount reloads, as systemctl reload expects of a mount unit. It ignores its options,
// and so succeeds for the scripts that make all mounts read-only.
func remount(dir string, fake bool) error {
	m, err := mounttable.Find(dir)
	if err != nil || fake {
		return err
	}
	terminal.logger().Warn("a remount reloads the settings in fstab and repos.conf, and changes nothing else; for other options, unmount " + dir + " first")
	_, err = control.Call(m, control.Request{Op: control.OpReload}, terminal.show)
	return err
}

// runHelper is [run] with the exit codes of mount(8).
func runHelper(args []string) int {
	_, err := execute(helperCommand(), args)
	if err == nil {
		return 0
	}
	printError(errors.New(strings.TrimPrefix(err.Error(), delta.ErrOptions.Error()+": ")))
	_, system := errors.AsType[*os.SyscallError](err)
	switch {
	case errors.Is(err, delta.ErrOptions) || errors.Is(err, fs.ErrPermission):
		return mountExitUsage
	case system:
		return mountExitSystem
	}
	return mountExitFailure
}
