package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// addAcceptFlag adds --accept, which lets a command go on where it would refuse.
// Each use names one of kinds, or several with commas between them.
func addAcceptFlag[K ~string](flags *pflag.FlagSet, accepted *[]K, usage string, kinds ...K) {
	value := acceptValue[K]{accepted, kinds}
	flags.Var(value, "accept", fmt.Sprintf("%s; `KIND` is %s; repeatable", usage, joinKinds(kinds, ", ")))
}

type acceptValue[K ~string] struct {
	accepted *[]K
	kinds    []K
}

func (acceptValue[K]) Type() string     { return "KIND" }
func (v acceptValue[K]) String() string { return joinKinds(*v.accepted, ",") }

func (v acceptValue[K]) Set(text string) error {
	for word := range strings.SplitSeq(text, ",") {
		if !slices.Contains(v.kinds, K(word)) {
			return fmt.Errorf("choose from %s", joinKinds(v.kinds, ", "))
		}
		*v.accepted = append(*v.accepted, K(word))
	}
	return nil
}

func joinKinds[K ~string](kinds []K, separator string) string {
	var words []string
	for _, kind := range kinds {
		words = append(words, string(kind))
	}
	return strings.Join(words, separator)
}
