package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/flagvalue"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

func replicateCommand() *cobra.Command {
	var from source
	var opts delta.ReplicateOptions
	var interval time.Duration
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "replicate SOURCE MIRROR",
		Short: "Keep a verified copy of a mirror, under its publisher's signature",
		Long: `Copy the mirror SOURCE to MIRROR, which is a directory or s3://BUCKET/PREFIX, or
bring that copy up to date. Its clients keep the publisher's key.`,
		Args: cobra.ExactArgs(2),
		RunE: func(_ *cobra.Command, args []string) (err error) {
			if opts.Mirror, from.Keep = args[1], 1; from.Cache == "" {
				from.Cache, err = mountspec.ReplicaCache(opts.Mirror)
			}
			opened := false
			if err == nil {
				err = from.withSyncer(args[0], func(ctx context.Context, syncer *delta.Syncer) error {
					opened = true
					return replicate(ctx, syncer, opts, interval, asJSON)
				})
			}
			if !opened {
				return printReplication(delta.ReplicateReport{}, err, asJSON)
			}
			return err
		},
	}
	from.addFlags(cmd.Flags(), "keep what is fetched in `DIR` (default: below /var/cache/deltafs or ~/.cache/deltafs)", "lazy", "accept", "keep", "cache-size", "max-age", "ref")
	cmd.Flags().Var((*flagvalue.Duration)(&interval), "interval", "go on updating the copy, this often")
	cmd.Flags().BoolVar(&opts.All, "all", false, "also copy the older images of a mirror that deltafs did not publish")
	cmd.Flags().BoolVar(&opts.AllowOlder, allowOlderFlag, false, "follow a mirror that was rebuilt or went back to an older version, this once")
	addJSONFlag(cmd, &asJSON)
	return cmd
}

// replicate outlasts failures if there is an interval, and ends without one when it is interrupted.
func replicate(ctx context.Context, syncer *delta.Syncer, opts delta.ReplicateOptions, interval time.Duration, asJSON bool) error {
	for first := true; ; first = false {
		report, err := syncer.Replicate(ctx, opts)
		if errors.Is(err, delta.ErrBehind) {
			err = fmt.Errorf("%w; if it really went back, follow it with --%s", err, allowOlderFlag)
		}
		if interval == 0 || errors.Is(err, delta.ErrOptions) {
			return printReplication(report, err, asJSON)
		}
		if ctx.Err() == nil && (asJSON || first || err != nil || report.Written > 0) {
			if err := printReplication(report, err, asJSON); err != nil {
				terminal.logger().Warn(err.Error())
			}
		}
		opts.AllowOlder = opts.AllowOlder && err != nil
		select {
		case <-time.After(interval):
		case <-ctx.Done():
			return nil
		}
	}
}

// printReplication shows how a round went, and passes its error on.
func printReplication(r delta.ReplicateReport, err error, asJSON bool) error {
	what := strings.TrimSpace(r.Name + " " + r.Version)
	if r.Previous != "" && r.Previous != r.Version {
		what = strings.TrimSpace(fmt.Sprintf("%s %s -> %s", r.Name, r.Previous, r.Version))
	}
	switch {
	case asJSON:
		outcome := struct {
			delta.ReplicateReport
			Error string `json:"error,omitempty"`
		}{ReplicateReport: r}
		if err != nil {
			outcome.Error = textfile.WithoutCredentials(err.Error())
		}
		return errors.Join(err, printJSON(outcome))
	case err != nil:
	case r.Written == 0:
		say("%s is current (%s fetched)", what, size(r.Fetched))
	default:
		say("%s: %s fetched, %d files of %s written, %d removed", what, size(r.Fetched), r.Written, size(r.Bytes), r.Removed)
	}
	return err
}
