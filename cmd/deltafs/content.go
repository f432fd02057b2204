package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/abspath"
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

// within returns path relative to the mount on dir, with its links and ".." resolved as the
// kernel does. What is missing, or leads out of the mount, stays as it is spelled.
func within(dir, path string) string {
	root := abspath.Canonical(dir)
	for _, spelling := range []string{filepath.Clean(dir), root} {
		if rest, ok := strings.CutPrefix(strings.TrimPrefix(path, "./")+"/", spelling+"/"); ok {
			path = "./" + rest
			break
		}
	}
	for _, whole := range []string{root + "/" + path, path} {
		resolved, _ := filepath.EvalSymlinks(whole)
		if relative, err := filepath.Rel(root, resolved); err == nil && filepath.IsLocal(relative) {
			return relative
		}
	}
	return filepath.Clean("./" + path)
}

// verifyReport is what verify prints for scripts.
type verifyReport struct {
	delta.Verification
	Complete     bool  `json:"complete"`
	BytesPresent int64 `json:"bytes_present"`
	BytesTotal   int64 `json:"bytes_total"`
}

func verifyCommand() *cobra.Command {
	var repair, asJSON bool
	cmd := &cobra.Command{
		Use:   "verify DIR",
		Short: "Check the stored image of a mount",
		Long:  "Compare all that is stored of the mounted version with its hashes. What a lazy mount has yet to fetch is reported, and is no error.",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			result, err := call(args[0], control.Request{Op: control.OpVerify, Repair: repair})
			if err != nil {
				return err
			}
			report := verifyReport{result.Verification, result.Status.Complete, result.Status.BytesPresent, result.Status.BytesTotal}
			damage := report.damage(args[0], repair)
			if asJSON {
				return errors.Join(printJSON(report), damage)
			}
			if damage == nil {
				report.print()
			}
			return damage
		},
	}
	cmd.Flags().BoolVar(&repair, "repair", false, "fetch again what is damaged")
	addJSONFlag(cmd, &asJSON)
	return cmd
}

// damage describes what is still damaged, if anything.
func (r verifyReport) damage(dir string, triedRepair bool) error {
	switch {
	case r.Repaired >= r.Damaged:
		return nil
	case triedRepair:
		return fmt.Errorf("%s of the image behind %s is damaged, and no mirror has it any more; sync to a newer version", size(r.Damaged-r.Repaired), dir)
	}
	return fmt.Errorf("%s of the image behind %s is damaged; fetch it again with --repair", size(r.Damaged), dir)
}

func (r verifyReport) print() {
	if r.Damaged == 0 {
		say("%s checked, no damage", size(r.Checked))
	} else {
		say("%s checked, %s damaged and repaired", size(r.Checked), size(r.Damaged))
	}
	if !r.Complete {
		say("the mount is incomplete: %s of %s is here, and \"deltafs prefetch\" fetches the rest", size(r.BytesPresent), size(r.BytesTotal))
	}
}
