package main

import (
	"errors"
	"strings"

	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
)

func addListFlags(flags *pflag.FlagSet, list *delta.ListOptions) {
	// Both flags feed one list, since the order of the rules decides.
	addRule := func(exclude bool) func(string) error {
		return func(pattern string) error {
			list.Rules = append(list.Rules, delta.Rule{Pattern: pattern, Exclude: exclude})
			return nil
		}
	}
	flags.Func("include", "dsync: publish what matches `PATTERN`, whatever later rules say (repeatable)", addRule(false))
	flags.Func("exclude", "dsync: leave out what matches `PATTERN`; a directory's ends in a slash (repeatable)", addRule(true))
	flags.Func("aggregate", "dsync: with `FILE=PATTERN`, note that FILE holds copies of the matching files (repeatable)", func(value string) error {
		file, pattern, ok := strings.Cut(value, "=")
		if !ok {
			return errors.New("want FILE=PATTERN")
		}
		list.Aggregates = append(list.Aggregates, delta.Aggregate{File: file, Pattern: pattern})
		return nil
	})
	flags.BoolVar(&list.Owners, "owners", false, "dsync: record users and groups")
	flags.BoolVar(&list.HardLinks, "hard-links", false, "dsync: record hard links")
	flags.BoolVar(&list.StoreRules, "store-rules", false, "dsync: record the include and exclude rules")
}
