package main

import (
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
)

// addCompletions teaches the shell the values of the flags and operands of cmd, and
// of the commands below it.
func addCompletions(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if flag.NoOptDefVal == "" {
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, flagCompletion(flag)) // It fails only if done twice.
		}
	})
	operands := operandNames(cmd)
	// Only dump takes a first DIR that is no mount.
	if len(operands) > 0 && operands[0] == "DIR" && cmd.Name() != "dump" {
		cmd.ValidArgsFunction = mountCompletion(operands)
	}
	for _, sub := range cmd.Commands() {
		addCompletions(sub)
	}
}

// flagCompletion goes by the word that stands for the value in the flag's help.
func flagCompletion(flag *pflag.Flag) cobra.CompletionFunc {
	placeholder, _ := pflag.UnquoteUsage(flag)
	switch placeholder {
	case "FILE", "KEY", "OLD":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)
	case "DIR":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	}
	return cobra.FixedCompletions(map[string][]string{
		"CODEC":   {"lz4", "lzo", "zstd", "gzip", "xz"},
		"DIALECT": {"deltametadata", "removed"},
		"FORMAT":  delta.FormatNames(),
		"HASH":    {"md5", "sha1", "sha224", "sha256", "sha384", "sha512"},
		"TYPE":    delta.RepoDataTypes(),
		"WHERE":   {"mirror", "wkd", "off"},
		"WHEN":    {"auto", "always", "never"},
	}[placeholder], cobra.ShellCompDirectiveNoFileComp)
}

// mountCompletion offers the mounted directories, and then their versions.
func mountCompletion(operands []string) cobra.CompletionFunc {
	return func(_ *cobra.Command, args []string, _ string) (words []string, _ cobra.ShellCompDirective) {
		switch {
		case len(args) == 0:
			mounts, _ := mounttable.All()
			for _, mount := range mounts {
				words = append(words, mount.Dir)
			}
			return words, cobra.ShellCompDirectiveDefault
		case len(args) < len(operands) && slices.Contains([]string{"VERSION", "OLD", "NEW"}, operands[len(args)]):
			return versionsOf(args[0]), cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveKeepOrder
		}
		return nil, cobra.ShellCompDirectiveDefault
	}
}

// completionPatience keeps a slow mirror from holding up the shell.
const completionPatience = 3 * time.Second

func versionsOf(dir string) (names []string) {
	answer := make(chan []control.Version, 1)
	go func() {
		result, _ := call(dir, control.Request{Op: control.OpVersions})
		answer <- result.Versions
	}()
	select {
	case versions := <-answer:
		for _, v := range versions {
			names = append(names, v.Version.Version)
		}
	case <-time.After(completionPatience):
	}
	return names
}
