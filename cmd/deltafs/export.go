package main

import (
	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/control"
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
		from.Lazy = from.Lazy || from.Cache == ""
		result, err := from.call(args[0], control.Request{Op: control.OpExport, Export: opts, ExportPlace: control.PlaceOf(opts.Path), Version: version}, terminal.show)
		if err == nil {
			say("wrote %s %s to %s", result.Versions[0].Name, result.Versions[0].Version.Version, args[1])
		}
		return err
	}
	cmd.Flags().StringVar(&version, "version", "", "write the version `V`, by its name or id")
	cmd.Flags().StringVar(&opts.Compression, "compression", "", "the `CODEC` of a SquashFS image: lz4, lzo, zstd, gzip or xz (default: an image as published, else lz4)")
	return cmd
}
