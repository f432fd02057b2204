package main

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/flagvalue"
)

// rescanPause separates the scans that keep a directory's dumps current.
const rescanPause = time.Second

func getCommand() *cobra.Command {
	var opts delta.GetOptions
	cmd := &cobra.Command{
		Use:   "get URL [FILE]",
		Short: "Update any file from a URL, fetching only the parts that are not here",
		Args:  cobra.RangeArgs(1, 2),
		RunE: interruptible(func(ctx context.Context, args []string) error {
			opts.Source, opts.Path, opts.Log, opts.Fetch.Progress = args[0], operand(args, 1), terminal.logger(), terminal.progress
			report, err := delta.Get(ctx, opts)
			if err != nil {
				return err
			}
			say("%s: %s, %s fetched, %s reused", report.Path, size(report.Size), size(report.Fetched), size(report.Reused))
			return nil
		}),
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&opts.Alike, "alike", nil, "take parts from the file `OLD` too; repeatable")
	flags.StringVar(&opts.Keyring, "keyring", "", "demand a checksum list beside the file, signed by an OpenPGP key in `FILE`")
	flags.BoolVar(&opts.NoVerify, "no-verify", false, "check no signature; hashes are still checked")
	flags.Var((*flagvalue.Rate)(&opts.Fetch.LimitRate), "limit-rate", "fetch at most this many bytes a second, such as 500k or 2M")
	mountspec.AddAccessFlags(flags, &opts.Fetch)
	cmd.MarkFlagsMutuallyExclusive("keyring", "no-verify")
	return cmd
}

func dumpCommand() *cobra.Command {
	var opts delta.DumpOptions
	var watch bool
	cmd := &cobra.Command{
		Use:   "dump DIR",
		Short: "Write the slicesync dumps of the files below a served directory",
		Args:  cobra.ExactArgs(1),
		RunE: interruptible(func(ctx context.Context, args []string) error {
			if watch {
				opts.Every = rescanPause
			}
			opts.Dir, opts.Log = args[0], terminal.logger()
			opts.OnScan = func(removed, written []string) {
				for _, name := range removed {
					say("removed the dump of %s", name)
				}
				for _, name := range written {
					say("dumped %s", name)
				}
			}
			return delta.Dump(ctx, opts)
		}),
	}
	cmd.Flags().BoolVar(&watch, "watch", false, "look for changes every second, until interrupted")
	addSliceFlag(cmd.Flags(), &opts.Slice)
	return cmd
}

func addSliceFlag(flags *pflag.FlagSet, slice *int) {
	flags.Func("slice", "hash slices of `N` bytes, such as 4096 or 16KiB (default: as before, or 1MiB)", func(text string) error {
		bytes, err := humanize.ParseBytes(text)
		if err != nil || bytes == 0 || bytes > math.MaxInt32 {
			return errors.New("write a number of bytes, such as 4096 or 16KiB")
		}
		*slice = int(bytes)
		return nil
	})
}
