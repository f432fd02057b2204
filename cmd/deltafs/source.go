package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
)

// mountOrSource is an operand that names a mount, or a source to read with no mount.
type mountOrSource struct {
	cmd   *cobra.Command
	spec  mountspec.Spec
	flags *pflag.FlagSet
}

// newMountOrSource gives cmd the flags that describe a source.
func newMountOrSource(cmd *cobra.Command) *mountOrSource {
	o := &mountOrSource{cmd: cmd, flags: pflag.NewFlagSet("", pflag.ContinueOnError)}
	o.spec.AddSourceFlags(o.flags)
	o.flags.Lookup("cache").Usage = "keep what is fetched from a SOURCE in `DIR` (default: a temporary one)"
	cmd.Flags().AddFlagSet(o.flags)
	return o
}

// open calls one of the two. A flag that describes a source makes the operand one.
func (o *mountOrSource) open(operand string, ofMount func(mounttable.Mount) error, ofSource func(context.Context, *delta.Syncer) error) error {
	described := !fetch.IsPath(operand)
	o.flags.VisitAll(func(flag *pflag.Flag) { described = described || flag.Changed })
	var notMounted error
	if !described {
		m, err := mounttable.Reach(operand)
		if err == nil {
			return ofMount(m)
		}
		notMounted = err
	}
	o.spec.Source = operand
	err := interruptible(func(ctx context.Context, _ []string) error { return o.useSyncer(ctx, ofSource) })(o.cmd, nil)
	if notMounted != nil && errors.Is(err, fetch.ErrNotFound) {
		return fmt.Errorf("%w, and %w", notMounted, err)
	}
	return err
}

func (o *mountOrSource) useSyncer(ctx context.Context, use func(context.Context, *delta.Syncer) error) (err error) {
	if o.spec.Cache == "" {
		if o.spec.Cache, err = delta.TemporaryCache(); err != nil {
			return err
		}
		defer os.RemoveAll(o.spec.Cache)
	}
	spec, err := o.spec.Resolved()
	if err != nil {
		return err
	}
	opts := spec.SyncerOptions()
	opts.Log, opts.Fetch.Progress = terminal.logger(), terminal.progress
	syncer, err := delta.Open(opts)
	if err != nil {
		return err
	}
	return errors.Join(use(ctx, syncer), syncer.Close())
}
