package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
)

// addRepoFlags adds the flags that shape the deltas of an RPM repository.
func addRepoFlags(flags *pflag.FlagSet, o *delta.RepoOptions) {
	flags.StringVarP(&o.IDType, "id-type", "t", "", "deltarepo: the `HASH` of repository ids (default sha256)")
	flags.StringSliceVarP(&o.Skip, "skip", "s", nil, "deltarepo: ship metadata of this `TYPE` whole, with no delta; repeatable")
	flags.StringSliceVarP(&o.Only, "do-only", "d", nil, "deltarepo: make deltas of this `TYPE` only; repeatable")
	flags.StringVar(&o.Dialect, "dialect", "", "deltarepo: write the `DIALECT` deltametadata (default) or removed")
}

// allowOutputDir lets --outputdir stand for the last of a command's three operands.
// It sets *given when it does.
func allowOutputDir(cmd *cobra.Command, usage string, given *bool) {
	dir := cmd.Flags().StringP("outputdir", "o", "", usage)
	operands := func(args []string) []string {
		if *given = *dir != ""; *given {
			return append(args, *dir)
		}
		return args
	}
	check, run := cmd.Args, cmd.RunE
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if *dir != "" && check(cmd, args) == nil {
			return usageError("give OUT or --outputdir, not both")
		}
		return check(cmd, operands(args))
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return run(cmd, operands(args)) }
}

// allowListDataTypes adds --list-datatypes, which replaces a command's work.
func allowListDataTypes(cmd *cobra.Command) {
	list := cmd.Flags().BoolP("list-datatypes", "l", false, "deltarepo: list the types of metadata that have deltas")
	check, run := cmd.Args, cmd.RunE
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if *list {
			return nil
		}
		return check(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !*list {
			return run(cmd, args)
		}
		for _, name := range delta.RepoDataTypes() {
			say("%s", name)
		}
		return nil
	}
}
