package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

func diffCommand() *cobra.Command {
	var asJSON bool
	var opts delta.DiffOptions
	cmd := &cobra.Command{
		Use:   "diff DIR [OLD [NEW]] [-- PATH...] | SOURCE [OLD [NEW]] [-- PATH...]",
		Short: "List the paths added, changed and removed between two versions",
		Long: `List the paths added, changed and removed between two versions that a mount keeps, or that a source offers.
NEW is the mounted or the newest version by default, and OLD the one before it. A new time alone is no change.
With PATHs, which are relative to the tree's root or start with DIR, nothing else is compared.`,
		Args: func(cmd *cobra.Command, args []string) error {
			args, _ = cutPaths(cmd, args)
			return cobra.RangeArgs(1, 3)(cmd, args)
		},
	}
	from := newMountOrSource(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		args, paths := cutPaths(cmd, args)
		for _, path := range paths {
			clean := filepath.Clean("./" + withoutDir(args[0], path))
			if !filepath.IsLocal(clean) {
				return usageError("%s lies outside the tree", path)
			}
			opts.Paths = append(opts.Paths, clean)
		}
		changes := []delta.Difference{}
		request := control.Request{Op: control.OpDiff, OldVersion: operand(args, 1), Version: operand(args, 2), DiffOptions: opts}
		if opts.Patch || len(opts.Paths) > 0 {
			request.Op = control.OpDiffFiles
		}
		_, err := from.call(args[0], request, func(reply control.Reply) {
			if reply.Change != nil && asJSON {
				changes = append(changes, *reply.Change)
			} else if reply.Change != nil {
				printDifference(*reply.Change)
			}
		})
		if err == nil && asJSON {
			return printJSON(changes)
		}
		return err
	}
	cmd.Flags().BoolVar(&opts.Patch, "patch", false, "also show the changes to text files, as a unified diff")
	addJSONFlag(cmd, &asJSON)
	return cmd
}

// cutPaths splits the operands at a "--" that follows the first.
func cutPaths(cmd *cobra.Command, args []string) (operands, paths []string) {
	if dash := cmd.ArgsLenAtDash(); dash > 0 {
		return args[:dash], args[dash:]
	}
	return args, nil
}

// printDifference gives patch(1) the exact bytes, and a terminal none that could drive it.
func printDifference(d delta.Difference) {
	say("%-7s %s", d.Kind, d.Path)
	if d.Patch == "" || !term.IsTerminal(int(os.Stdout.Fd())) {
		fmt.Print(d.Patch)
		return
	}
	for line := range strings.Lines(d.Patch) {
		cells := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		for i := range cells {
			cells[i] = textfile.Printable(cells[i])
		}
		fmt.Println(strings.Join(cells, "\t"))
	}
}
