package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
)

func deltaCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "delta", Short: "Make and apply deltas as plain files", Args: cobra.NoArgs, RunE: needsSubcommand}
	cmd.AddCommand(deltaMakeCommand(), deltaApplyCommand())
	return cmd
}

func deltaMakeCommand() *cobra.Command {
	var files delta.Files
	cmd := &cobra.Command{
		Use:   "make OLD NEW OUT",
		Short: "Write the delta between two images or RPM repositories",
		Args:  cobra.ExactArgs(3),
		RunE: interruptible(func(ctx context.Context, args []string) error {
			files.Old, files.New, files.Delta, files.Log = args[0], args[1], args[2], terminal.logger()
			return delta.Make(ctx, files)
		}),
	}
	addRepoFlags(cmd.Flags(), &files.Repo)
	allowOutputDir(cmd, "deltarepo: in place of OUT, write to `DIR`/OLDID-NEWID", &files.Repo.NameByID)
	allowListDataTypes(cmd)
	mountspec.AddFormatFlag(cmd.Flags(), &files.Format)
	return cmd
}

func deltaApplyCommand() *cobra.Command {
	var files delta.Files
	cmd := &cobra.Command{
		Use:   "apply OLD DELTA OUT",
		Short: "Write the new image or RPM repository from the old one and a delta",
		Args:  cobra.ExactArgs(3),
		RunE: interruptible(func(ctx context.Context, args []string) error {
			files.Old, files.Delta, files.New, files.Log = args[0], args[1], args[2], terminal.logger()
			return delta.Apply(ctx, files)
		}),
	}
	allowOutputDir(cmd, "deltarepo: the same as giving `DIR` for OUT", new(bool))
	mountspec.AddFormatFlag(cmd.Flags(), &files.Format)
	return cmd
}

func inspectCommand() *cobra.Command {
	var opts delta.InspectOptions
	cmd := &cobra.Command{
		Use:   "inspect FILE",
		Short: "Describe an image, delta, index, dump or list",
		Args:  cobra.ExactArgs(1),
		RunE: interruptible(func(ctx context.Context, args []string) error {
			opts.Path = args[0]
			return delta.Inspect(ctx, os.Stdout, opts)
		}),
	}
	mountspec.AddFormatFlag(cmd.Flags(), &opts.Format)
	cmd.Flags().StringVar(&opts.Against, "check", "", "compare `DIR` with the dsync list, and fail if they differ")
	return cmd
}
