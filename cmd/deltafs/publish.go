package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/flagvalue"
)

func publishCommand() *cobra.Command {
	var opts delta.PublishOptions
	var asJSON bool
	var from source
	cmd := &cobra.Command{
		Use:   "publish SOURCE MIRROR --name NAME --version VERSION",
		Short: "Add a version and its deltas to a mirror: a directory, or s3://BUCKET/PREFIX",
		Long: `Add a version and its deltas to MIRROR: a directory, or s3://BUCKET/PREFIX.
SOURCE is a directory, an image, a tar archive, - for one on standard input, or anything that mount takes.
With --remove and no --into, leave SOURCE out.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 && len(opts.Remove) > 0 && opts.Into == "" {
				return nil
			}
			return cobra.ExactArgs(2)(cmd, args)
		},
		RunE: interruptible(func(ctx context.Context, args []string) (err error) {
			opts.Mirror, opts.Log, opts.Progress = args[len(args)-1], terminal.logger(), terminal.progress
			if len(args) == 2 {
				if opts.Source = args[0]; from.described() {
					opts.From = new(from.SyncerOptions())
				}
			}
			if opts.LatestTime, err = sourceDateEpoch(); err != nil {
				return err
			}
			limitGarbage()
			result, err := delta.Publish(ctx, opts)
			opts.Name, opts.Version = cmp.Or(opts.Name, result.Name), cmp.Or(opts.Version, result.Version)
			switch _, refused := errors.AsType[delta.RefusedError](err); {
			case err != nil && !refused:
			case asJSON:
				err = cmp.Or(printJSON(result), err)
			case opts.DryRun:
				showDryRun(opts, result)
			case !refused:
				showPublished(opts, result)
			}
			return err
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&opts.Name, "name", "", "the repository's `NAME`")
	flags.StringVar(&opts.Version, "version", "", "the new `VERSION`")
	flags.StringVar(&opts.Description, "description", "", "`TEXT` about the version, where the format has room for it")
	flags.StringVar((*string)(&opts.Format), "format", "", "the `FORMAT`, one of "+strings.Join(delta.PublishedFormatNames(), ", "))
	flags.StringVar(&opts.Compression, "compression", "", "the `CODEC`; for images lz4 (default), lzo, zstd, gzip or xz")
	flags.StringArrayVar(&opts.SignKeys, "sign-key", nil, "sign with `KEY`: a secret key's file, or a key that gpg knows; repeat it to sign with several")
	addDurationFlag(flags, &opts.ValidFor, "valid-for", "have clients refuse the index after this `DURATION`, such as 7d; 0 for never")
	flags.Var(flagvalue.NewCount(&opts.Keep, 0), "keep", "keep `N` versions on the mirror (at first 7)")
	addDurationFlag(flags, &opts.KeepFor, "keep-for", "also keep each version that was current within `DURATION` (14d for deltapack without --keep)")
	addRuleFlag(flags, &opts.Rules, true, "exclude", "leave out what matches `PATTERN`, as in .gitignore; repeatable")
	addRuleFlag(flags, &opts.Rules, false, "include", "dsync: publish what matches `PATTERN`, and read all patterns as dsync-flist does; repeatable")
	addAcceptFlag(flags, &opts.Accept)
	flags.BoolVar(&opts.DryRun, "dry-run", false, "only say what would be added, removed and refused")
	flags.BoolVar(&asJSON, "json", false, "print the result as JSON")
	flags.StringArrayVar(&opts.Profiles, "profile", nil, "add the start-up profile in `FILE`, for deltapack; repeatable")
	flags.StringVar(&opts.Into, "into", "", "publish the current version with SOURCE at `PATH`")
	flags.StringArrayVar(&opts.Remove, "remove", nil, "publish the current version without `PATH`; repeatable")
	flags.BoolVar(&opts.Purge, "purge", false, "remove the older versions at once, with all that only they hold")
	addDurationFlag(flags, &opts.Wait, "wait", "wait for another publisher for up to `DURATION` (10m with --into or --remove, else 0)")
	flags.StringVar(&opts.FromVersion, "from-version", "", "take the version `V` of SOURCE, by its name or id")
	from.addFlags(flags, temporaryCacheUsage, "accept", "keep", "lazy", "cache-size", "mirror")
	addRepoFlags(flags, &opts.Repo)
	addListFlags(flags, &opts.List)
	return cmd
}

// addAcceptFlag adds --accept. Each use names one kind, or several with commas between them.
func addAcceptFlag(flags *pflag.FlagSet, accepted *[]delta.Risk) {
	kinds := []delta.Risk{delta.RiskPrivate, delta.RiskShrink, delta.RiskLossy, delta.RiskNewName, delta.RiskForeignIndex}
	names := strings.ReplaceAll(strings.Trim(fmt.Sprint(kinds), "[]"), " ", ", ")
	flags.Func("accept", "publish in spite of a refusal; `KIND` is "+names+"; repeatable", func(text string) error {
		for kind := range strings.SplitSeq(text, ",") {
			if !slices.Contains(kinds, delta.Risk(kind)) {
				return fmt.Errorf("choose from %s", names)
			}
			*accepted = append(*accepted, delta.Risk(kind))
		}
		return nil
	})
}

// addDurationFlag leaves *value nil unless the flag is given.
func addDurationFlag(flags *pflag.FlagSet, value **time.Duration, name, usage string) {
	flags.Func(name, usage, func(text string) error {
		*value = new(time.Duration)
		return (*flagvalue.Duration)(*value).Set(text)
	})
}

// addRuleFlag lets several flags feed one list, since the order of the rules decides.
func addRuleFlag(flags *pflag.FlagSet, rules *[]delta.Rule, exclude bool, name, usage string) {
	flags.Func(name, usage, func(pattern string) error {
		*rules = append(*rules, delta.Rule{Pattern: pattern, Exclude: exclude})
		return nil
	})
}

// sourceDateEpoch reads the variable of reproducible builds. It returns the zero time if that is not set.
func sourceDateEpoch() (time.Time, error) {
	text := strings.TrimSpace(os.Getenv("SOURCE_DATE_EPOCH"))
	if text == "" {
		return time.Time{}, nil
	}
	seconds, err := strconv.ParseUint(text, 10, 48)
	if err != nil {
		return time.Time{}, usageError("SOURCE_DATE_EPOCH must be a number of seconds since 1970, not %.40q", text)
	}
	return time.Unix(int64(seconds), 0), nil
}

func versionTitle(opts delta.PublishOptions) string {
	return cmp.Or(strings.TrimSpace(opts.Name+" "+opts.Version), opts.Source)
}

func showPublished(opts delta.PublishOptions, result delta.Publication) {
	say("published %s in %s", versionTitle(opts), opts.Mirror)
	for _, file := range result.Files {
		say("  %8s  %s", size(file.Size), file.Name)
	}
}

func showDryRun(opts delta.PublishOptions, result delta.Publication) {
	for _, path := range result.Added {
		say("added    %s", path)
	}
	for _, path := range result.Removed {
		say("removed  %s", path)
	}
	for _, refusal := range result.Refused {
		for _, path := range refusal.Paths {
			say("refused  %s (%s)", path, refusal.Kind)
		}
	}
	verb := "publish"
	if len(result.Refused) > 0 {
		verb = "refuse"
	}
	say("would %s %s in %s, as %s: %d entries of %s, with %d added (%s) and %d removed", verb, versionTitle(opts), opts.Mirror,
		result.Format, result.Entries, size(result.Bytes), len(result.Added), size(result.AddedBytes), len(result.Removed))
	if len(result.Expired) > 0 {
		say("these versions would leave the mirror: %s", strings.Join(result.Expired, " "))
	}
}
