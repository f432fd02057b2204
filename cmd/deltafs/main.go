// Command deltafs mounts the current version of a published tree, read-only, and
// keeps it current. docs/commands.md is its manual.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/keeper"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fusefs/scout"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// version is set by the Makefile.
var version string

const (
	exitFailure = 1
	exitUsage   = 2
)

// exitStatus is an error that only sets the exit code; its cause is already shown.
type exitStatus int

func (e exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

func main() { os.Exit(dispatch(os.Args)) }

func dispatch(argv []string) int {
	if len(argv) == 3 && !hasHelperName(argv[0]) {
		switch role := keeper.Role(argv[1]); role {
		case keeper.AsKeeper, keeper.AsServer:
			return runDaemon(role)
		case scout.Command:
			scout.Run()
			return 0
		case scout.CopyCommand:
			_ = scout.SendCopy(argv[2]) // The server sees that no copy came.
			return 0
		}
	}
	root := newRoot()
	if calledAsHelper(root, argv) {
		return runHelper(argv[1:])
	}
	if slices.Contains(argv, cobra.ShellCompRequestCmd) || slices.Contains(argv, cobra.ShellCompNoDescRequestCmd) {
		addCompletions(root)
	}
	return run(root, argv[1:])
}

const introduction = `deltafs mounts the current version of a published tree, read-only, and keeps it
current. Each update is downloaded as a delta and verified, and then replaces the
tree in one step under running programs.

Start with "deltafs mount". To run a mirror of your own, see "deltafs publish".
"man deltafs" describes every command.`

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "deltafs",
		Short:         "Mount a published tree, read-only, and keep it current by deltas",
		Long:          introduction,
		Version:       buildVersion(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(
		mountCommand(),
		umountCommand(),
		reloadCommand(),
		syncCommand(),
		statusCommand(),
		versionsCommand(),
		diffCommand(),
		rollbackCommand(),
		pinCommand(),
		unpinCommand(),
		holdCommand(),
		prefetchCommand(),
		verifyCommand(),
		exportCommand(),
		cacheCommand(),
		publishCommand(),
		replicateCommand(),
		profileCommand(),
		serveCommand(),
		keygenCommand(),
		deltaCommand(),
		inspectCommand(),
		getCommand(),
		dumpCommand(),
		unitsCommand(),
	)
	return root
}

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

// run is the one place where errors become exit codes.
func run(root *cobra.Command, args []string) int {
	root.RunE = needsSubcommand
	cmd, err := execute(root, args)
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	if err == nil {
		return 0
	}
	if !errors.Is(err, delta.ErrOptions) {
		printError(err)
		return exitFailure
	}
	printError(fmt.Errorf("%s (see %s --help)", strings.TrimPrefix(err.Error(), delta.ErrOptions.Error()+": "), cmd.CommandPath()))
	return exitUsage
}

func needsSubcommand(cmd *cobra.Command, _ []string) error {
	fmt.Fprint(os.Stderr, cmd.UsageString())
	return exitStatus(exitUsage)
}

func printError(err error) {
	lines := strings.FieldsFunc(err.Error(), func(r rune) bool { return r == '\n' || r == '\t' })
	fmt.Fprintln(os.Stderr, "deltafs:", textfile.Printable(textfile.WithoutCredentials(strings.Join(lines, " "))))
}

func usageError(format string, args ...any) error {
	return fmt.Errorf("%w: %s", delta.ErrOptions, fmt.Sprintf(format, args...))
}

// untilInterrupted runs work with a context that the first SIGINT or SIGTERM ends, so that it
// can clean up. A second signal ends the process.
func untilInterrupted(work func(context.Context) error) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)
	err := work(ctx)
	if ctx.Err() != nil && errors.Is(err, context.Canceled) { // The file that it was at is no cause.
		return errors.New("interrupted")
	}
	return err
}

func interruptible(work func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(_ *cobra.Command, args []string) error {
		return untilInterrupted(func(ctx context.Context) error { return work(ctx, args) })
	}
}
