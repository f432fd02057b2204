package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
)

func verifyCommand() *cobra.Command {
	var repair, asJSON bool
	cmd := &cobra.Command{
		Use:   "verify DIR | SOURCE",
		Short: "Check the stored image of a mount, or the files of a mirror",
		Long: `Compare all that is stored of the mounted version with its hashes. What a lazy mount has yet to fetch is reported, and is no error.
For a SOURCE, check every file of that mirror, and name the damaged ones and the versions that they break.`,
		Args: cobra.ExactArgs(1),
	}
	from := newMountOrSource(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		result, err := from.call(args[0], control.Request{Op: control.OpVerify, Repair: repair}, terminal.show)
		if err != nil {
			return err
		}
		if mirror := result.OfMirror; mirror != nil && asJSON {
			return errors.Join(printJSON(mirror), mirrorDamage(*mirror, repair))
		} else if mirror != nil {
			printMirrorVerification(*mirror)
			return mirrorDamage(*mirror, repair)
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
	}
	cmd.Flags().BoolVar(&repair, "repair", false, "fetch again what is damaged; for a SOURCE, from a --mirror")
	addJSONFlag(cmd, &asJSON)
	return cmd
}

func printMirrorVerification(r delta.MirrorVerification) {
	for _, file := range r.Damaged {
		effect := "no version depends on it"
		if file.Repaired {
			effect = "repaired"
		} else if len(file.Versions) > 0 {
			effect = "it breaks " + english.PluralWord(len(file.Versions), "version", "") + " " + strings.Join(file.Versions, ", ")
		}
		say("%s is %s; %s", file.Name, file.Problem, effect)
	}
	say("%s: %s in %s, %s checked%s", r.Name, english.Plural(len(r.Versions), "version", ""), english.Plural(r.Files, "file", ""),
		size(r.Checked), strings.TrimRight(word(len(r.Damaged) == 0, ", no damage"), " "))
}

// mirrorDamage describes what is still damaged, if anything.
func mirrorDamage(r delta.MirrorVerification, triedRepair bool) error {
	left := len(slices.DeleteFunc(slices.Clone(r.Damaged), func(file delta.DamagedFile) bool { return file.Repaired }))
	switch files := english.Plural(left, "damaged file", ""); {
	case left == 0:
		return nil
	case triedRepair:
		return fmt.Errorf("the mirror still has %s; name another --mirror, or publish again", files)
	default:
		return fmt.Errorf("the mirror has %s; mend it with --repair and a --mirror that has good copies", files)
	}
}

// verifyReport is what verify prints for scripts.
type verifyReport struct {
	delta.Verification
	Complete     bool  `json:"complete"`
	BytesPresent int64 `json:"bytes_present"`
	BytesTotal   int64 `json:"bytes_total"`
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
