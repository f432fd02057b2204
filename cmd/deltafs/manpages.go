//go:build manpages

package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// With the manpages tag this is another program, which writes the manual and the shell
// completions into the directory it is given.
// That keeps a Markdown renderer out of deltafs itself.
func init() {
	if err := writeManual(os.Args[len(os.Args)-1]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(exitFailure)
	}
	os.Exit(0)
}

func writeManual(dir string) error {
	for section, cmd := range map[string]*cobra.Command{"1": newRoot(), "8": helperCommand()} {
		cmd.DisableAutoGenTag = true
		pages := filepath.Join(dir, "man"+section)
		if err := os.MkdirAll(pages, 0o755); err != nil {
			return err
		}
		header := &doc.GenManHeader{Section: section, Source: "deltafs " + version, Manual: "deltafs manual"}
		if err := doc.GenManTree(cmd, header, pages); err != nil {
			return err
		}
	}
	root, script := newRoot(), filepath.Join(dir, "completion.")
	return errors.Join(
		root.GenBashCompletionFileV2(script+"bash", true),
		root.GenZshCompletionFile(script+"zsh"),
		root.GenFishCompletionFile(script+"fish", true),
	)
}
