package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/daemon"
	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
)

// source is what a command line says about a source that is read with no mount.
type source struct {
	mountspec.Spec
	flags []*pflag.Flag
}

const temporaryCacheUsage = "keep what is fetched from a SOURCE in `DIR` (default: a temporary one)"

// newMountOrSource is for a command whose operand may name either.
func newMountOrSource(cmd *cobra.Command) *source {
	s := new(source)
	s.addFlags(cmd.Flags(), temporaryCacheUsage)
	return s
}

// addFlags adds those of mount's flags that describe a source, except the omitted. One whose
// name the command has taken starts with "from-".
func (s *source) addFlags(flags *pflag.FlagSet, cacheUsage string, omitted ...string) {
	all := pflag.NewFlagSet("", pflag.ContinueOnError)
	s.AddSourceFlags(all)
	all.Lookup("cache").Usage = cacheUsage
	all.VisitAll(func(flag *pflag.Flag) {
		if slices.Contains(omitted, flag.Name) {
			return
		}
		if flags.Lookup(flag.Name) != nil {
			flag.Name, flag.Usage = "from-"+flag.Name, "of SOURCE: "+flag.Usage
		}
		flags.AddFlag(flag)
		s.flags = append(s.flags, flag)
	})
}

// described reports whether any of its flags was given.
func (s *source) described() bool {
	return slices.ContainsFunc(s.flags, func(flag *pflag.Flag) bool { return flag.Changed })
}

// withSyncer calls use with a syncer for location. The default cache is a temporary one.
func (s *source) withSyncer(location string, use func(context.Context, *delta.Syncer) error) error {
	return untilInterrupted(func(ctx context.Context) (err error) {
		if s.Source = location; s.Cache != "" {
			if s.Spec, err = s.Resolved(); err != nil {
				return err
			}
		}
		opts := s.SyncerOptions()
		opts.Log, opts.Fetch.Progress = terminal.logger(), terminal.progress
		syncer, err := delta.Open(opts)
		if err != nil {
			return err
		}
		return errors.Join(use(ctx, syncer), syncer.Close())
	})
}

// call has the daemon of a mount carry out a request, or else this process, for a source.
// A flag that describes a source makes the operand one.
func (s *source) call(operand string, request control.Request, watch func(control.Reply)) (result control.Result, err error) {
	var notMounted error
	if fetch.IsPath(operand) && !s.described() {
		var m mounttable.Mount
		if m, notMounted = mounttable.Reach(operand); notMounted == nil {
			return control.Call(m, request, watch)
		}
	}
	request.Export.SkipCache = s.Cache == "" // A temporary one is not worth filling.
	err = s.withSyncer(operand, func(ctx context.Context, syncer *delta.Syncer) (err error) {
		result, err = daemon.Perform(ctx, syncer, request, watch)
		return err
	})
	if notMounted != nil && errors.Is(err, fetch.ErrNotFound) {
		err = fmt.Errorf("%w, and %w", notMounted, err)
	}
	return result, err
}
