package main

import (
	"errors"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
)

func addListFlags(flags *pflag.FlagSet, list *delta.ListOptions) {
	flags.Func("aggregate", "dsync: with `FILE=PATTERN`, note that FILE holds copies of the matching files; repeatable, or none", func(value string) error {
		switch file, pattern, ok := strings.Cut(value, "="); {
		case ok:
			list.Aggregates = append(list.Aggregates, delta.Aggregate{File: file, Pattern: pattern})
		case value == "none":
			list.Aggregates = []delta.Aggregate{}
		default:
			return errors.New("want FILE=PATTERN, or none")
		}
		return nil
	})
	addSwitch := func(value **bool, name, usage string) {
		flags.BoolFunc(name, usage, func(text string) error {
			on, err := strconv.ParseBool(text)
			*value = &on
			return err
		})
	}
	addSwitch(&list.Owners, "owners", "dsync: record users and groups")
	addSwitch(&list.HardLinks, "hard-links", "dsync: record hard links")
	addSwitch(&list.StoreRules, "store-rules", "dsync: record the patterns, and read them as dsync-flist does")
}
