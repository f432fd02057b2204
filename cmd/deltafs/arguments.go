package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/flagvalue"
)

// execute runs the command that args name, with the checks that every flag and operand
// needs. Whatever fails before the command starts is wrong usage.
func execute(root *cobra.Command, args []string) (*cobra.Command, error) {
	defer terminal.endProgress()
	guardFlags(root)
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, operands []string) error {
		err := errors.Join(guardOperands(cmd, operands), cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		started = err == nil
		return err
	}
	root.SetArgs(args)
	cmd, err := root.ExecuteC()
	invalid, isValue := errors.AsType[*pflag.InvalidValueError](err)
	switch {
	case err == nil || started:
	case isValue: // Its own text quotes the value, which may be a secret.
		err = usageError("--%s: %v", invalid.GetFlag().Name, invalid.Unwrap())
	case slices.ContainsFunc(args, flagvalue.IsPrivateKey):
		err = usageError("%v", flagvalue.ErrPrivateKey) // pflag takes its dashes for a flag, and quotes it.
	case !errors.Is(err, delta.ErrOptions):
		err = usageError("%v", err)
	}
	return cmd, err
}

func guardFlags(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		flagvalue.Guard(flag)
		// An unset variable with no quotes makes a value of the next flag, such as --dry-run.
		flagvalue.Intercept(flag, func(next pflag.Value, text string) error {
			word, _, _ := strings.Cut(text, "=")
			if name, ok := strings.CutPrefix(word, "--"); ok && cmd.Flags().Lookup(name) != nil {
				return fmt.Errorf("the value is missing before %s", word)
			}
			return next.Set(text)
		})
	})
	for _, sub := range cmd.Commands() {
		guardFlags(sub)
	}
}

// guardOperands does for operands, in place, what [flagvalue.Guard] does for flags. The
// arguments of a COMMAND are that command's own affair.
func guardOperands(cmd *cobra.Command, operands []string) error {
	if cmd.Name() == cobra.ShellCompRequestCmd {
		return nil
	}
	names := operandNames(cmd)
	for i, operand := range operands {
		name := ""
		if len(names) > 0 {
			name = names[min(i, len(names)-1)]
		}
		if dash := cmd.ArgsLenAtDash(); dash > 0 && i >= dash && strings.Contains(cmd.Use, "-- PATH") {
			name = "PATH"
		}
		switch {
		case name == "ARG":
		case flagvalue.IsPrivateKey(operand):
			return flagvalue.ErrPrivateKey
		case operand == "":
			return errors.New("an operand is empty")
		case name != "PATH" && fetch.IsPath(operand): // A PATH lies within a tree.
			operands[i] = abspath.WithoutDetours(operand)
		}
	}
	return nil
}

// notAnOperand matches a flag with its value, or punctuation, in a command's synopsis.
var notAnOperand = regexp.MustCompile(`--?[a-z][a-z-]*( [A-Z]+)?|--| \| .*|\.\.\.|[][]`)

// operandNames returns the words that stand for the operands in the synopsis of cmd.
func operandNames(cmd *cobra.Command) []string {
	return strings.Fields(notAnOperand.ReplaceAllString(cmd.Use, ""))[1:]
}
