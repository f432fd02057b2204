package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
)

func exportCommand() *cobra.Command {
	var opts delta.ExportOptions
	var version string
	cmd := &cobra.Command{
		Use:   "export DIR OUT | SOURCE OUT",
		Short: "Write a version as a SquashFS image, a tar archive or a directory",
		Long: `Write the version of a mount, or the current one of a source, to OUT.
A name that ends in .sqfs gives a SquashFS image. One that ends in .tar, .tar.gz, .tar.xz, .tar.bz2 or
.tar.zst gives a tar archive. Any other gives a directory, which must be new or empty.`,
		Args: cobra.ExactArgs(2),
	}
	from := newMountOrSource(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) (err error) {
		limitGarbage()
		opts.Path = args[1]
		if opts, err = opts.Resolved(); err != nil {
			return err
		}
		skipCache := from.Cache == "" // A temporary one is not worth filling.
		from.Lazy = from.Lazy || skipCache
		var wrote delta.Version
		err = from.open(args[0], func(m mounttable.Mount) error {
			request := control.Request{Op: control.OpExport, Export: opts, ExportPlace: control.PlaceOf(opts.Path), Version: version}
			result, err := control.Call(m, request, terminal.show)
			for _, v := range result.Versions {
				wrote = v.Version
			}
			return err
		}, func(ctx context.Context, syncer *delta.Syncer) error {
			lease, err := syncer.Fetch(ctx, version, delta.FetchOptions{})
			if err != nil {
				return err
			}
			defer lease.Close()
			wrote, opts.SkipCache = lease.Version(), skipCache
			return lease.Export(ctx, opts)
		})
		if err == nil {
			say("wrote %s %s to %s", wrote.Name, wrote.Version, args[1])
		}
		return err
	}
	cmd.Flags().StringVar(&version, "version", "", "write the version `V`, by its name or id")
	cmd.Flags().StringVar(&opts.Compression, "compression", "", "the `CODEC` of a SquashFS image: lz4, lzo, zstd, gzip or xz (default: an image as published, else lz4)")
	return cmd
}
