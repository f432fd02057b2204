//go:build manpages

package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// With the manpages tag this is another program, which writes the manual and the shell
// completions into the directory it is given.
// It runs in the module's root. That keeps a Markdown renderer out of deltafs itself.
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
	if err := writeMainPage(filepath.Join(dir, "man1", "deltafs.1")); err != nil {
		return err
	}
	root, script := newRoot(), filepath.Join(dir, "completion.")
	return errors.Join(
		root.GenBashCompletionFileV2(script+"bash", true),
		root.GenZshCompletionFile(script+"zsh"),
		root.GenFishCompletionFile(script+"fish", true),
	)
}

var (
	pageTitle    = regexp.MustCompile(`\A# .*\n`)
	heading      = regexp.MustCompile(`(?m)^## .*`)
	link         = regexp.MustCompile(`\[([^]]+)\]\([^)]+\)`)
	tableHeading = regexp.MustCompile(`(?m)^\|.*\|\n\|---\|---\|\n`)
	tableRow     = regexp.MustCompile(`(?m)^\| (.+?) \| (.+) \|$`)
)

// writeMainPage makes deltafs(1) of the manual's page on commands, so that the two agree.
// Tables become lists of terms, which suit a terminal.
func writeMainPage(path string) error {
	reference, err := os.ReadFile("docs/commands.md")
	if err != nil {
		return err
	}
	text := pageTitle.ReplaceAllString(string(reference), "")
	text = heading.ReplaceAllStringFunc(text, strings.ToUpper)
	text = tableHeading.ReplaceAllString(link.ReplaceAllString(text, "$1"), "")
	text = strings.ReplaceAll(tableRow.ReplaceAllString(text, "$1\n: $2\n"), `\|`, "|")
	root := newRoot()
	var others []string
	for _, cmd := range root.Commands() {
		if cmd.IsAvailableCommand() {
			others = append(others, fmt.Sprintf("**deltafs-%s**(1)", cmd.Name()))
		}
	}
	description, _, _ := strings.Cut(introduction, "\n\n")
	page := fmt.Sprintf(`%% "DELTAFS" "1" "" "deltafs %s" "deltafs manual"

## NAME

deltafs - %s

## SYNOPSIS

**deltafs** *COMMAND* [*OPERAND*...] [*FLAG*...]

## DESCRIPTION

%s
%s
## SEE ALSO

%s, **mount.deltafs**(8)

The rest of the manual is installed in share/doc/deltafs.
`, version, root.Short, description, text, strings.Join(others, ", "))
	return os.WriteFile(path, md2man.Render([]byte(page)), 0o644)
}
