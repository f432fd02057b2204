package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/host/mounttable"
)

func prefetchCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "prefetch DIR [PATH...]",
		Short: "Fetch all of a lazy mount, or part of it",
		Long:  "Fetch what a lazy mount lacks. A PATH is relative to DIR, or starts with it.",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			request := control.Request{Op: control.OpPrefetch}
			for _, path := range args[1:] {
				request.Paths = append(request.Paths, within(args[0], path))
			}
			result, err := call(args[0], request)
			if err == nil {
				say("%s of %s is here", size(result.Status.BytesPresent), size(result.Status.BytesTotal))
			}
			return err
		},
	}
}

// within returns path relative to the mount on dir.
func within(dir, path string) string {
	for _, spelling := range []string{dir, mounttable.Canonical(dir)} {
		if relative, err := filepath.Rel(spelling, path); err == nil && filepath.IsLocal(relative) {
			return relative
		}
	}
	return filepath.Clean("./" + path)
}

func verifyCommand() *cobra.Command {
	var repair bool
	cmd := &cobra.Command{
		Use:   "verify DIR",
		Short: "Check the stored image of a mount",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			result, err := call(args[0], control.Request{Op: control.OpVerify, Repair: repair})
			v := result.Verification
			switch {
			case err != nil:
				return err
			case v.Damaged == 0:
				say("%s checked, no damage", size(v.Checked))
			case v.Repaired >= v.Damaged:
				say("%s checked, %s damaged and repaired", size(v.Checked), size(v.Damaged))
			case repair:
				return fmt.Errorf("%s of the image behind %s is damaged, and no mirror has it any more; sync to a newer version", size(v.Damaged-v.Repaired), args[0])
			default:
				return fmt.Errorf("%s of the image behind %s is damaged; fetch it again with --repair", size(v.Damaged), args[0])
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&repair, "repair", false, "fetch again what is damaged")
	return cmd
}

func exportCommand() *cobra.Command {
	var compression string
	cmd := &cobra.Command{
		Use:   "export DIR FILE.sqfs",
		Short: "Write the mounted version, of any format, as a SquashFS image",
		Args:  cobra.ExactArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			request := control.Request{Op: control.OpExport, Output: mounttable.Canonical(args[1]), Compression: compression}
			result, err := call(args[0], request)
			for _, v := range result.Versions {
				if err == nil {
					say("wrote %s %s to %s", v.Name, v.Version.Version, args[1])
				}
			}
			return err
		},
	}
	cmd.Flags().StringVar(&compression, "compression", "", "the `CODEC`: lz4, lzo, zstd, gzip or xz (default: an image as published, else lz4)")
	return cmd
}
