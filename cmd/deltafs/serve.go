package main

import (
	"context"
	"net"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/delta/serve"
)

func serveCommand() *cobra.Command {
	var address string
	var dumps bool
	var slice int
	cmd := &cobra.Command{
		Use:   "serve MIRROR",
		Short: "Serve a mirror directory over HTTP",
		Args:  cobra.ExactArgs(1),
		RunE: interruptible(func(ctx context.Context, args []string) error {
			dir := args[0]
			if err := serve.Check(dir); err != nil {
				return err
			}
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
			if err != nil {
				return err
			}
			defer listener.Close()
			group, ctx := errgroup.WithContext(ctx)
			if dumps || slice > 0 {
				opts := delta.DumpOptions{Dir: dir, Slice: slice, Log: terminal.logger()}
				if err := delta.Dump(ctx, opts); err != nil {
					return err
				}
				opts.Every = rescanPause
				group.Go(func() error { return delta.Dump(ctx, opts) })
			}
			say("serving %s at http://%s/", dir, listener.Addr())
			group.Go(func() error { return serve.Run(ctx, listener, serve.Handler(dir)) })
			return group.Wait()
		}),
	}
	cmd.Flags().StringVar(&address, "listen", "127.0.0.1:8080", "listen on `ADDR`; port 0 takes a free one")
	cmd.Flags().BoolVar(&dumps, "dumps", false, "keep a slicesync dump of every file current")
	addSliceFlag(cmd.Flags(), &slice)
	return cmd
}
