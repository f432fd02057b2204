package main

import (
	"context"
	"errors"
	"net"

	"github.com/spf13/cobra"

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
			if dumps || slice > 0 {
				stop, err := keepDumps(ctx, dir, slice)
				if err != nil {
					return errors.Join(err, listener.Close())
				}
				defer stop()
			}
			say("serving %s at http://%s/", dir, listener.Addr())
			return serve.Run(ctx, listener, serve.Handler(dir))
		}),
	}
	cmd.Flags().StringVar(&address, "listen", "127.0.0.1:8080", "listen on `ADDR`; port 0 takes a free one")
	cmd.Flags().BoolVar(&dumps, "dumps", false, "keep a slicesync dump of every file current")
	addSliceFlag(cmd.Flags(), &slice)
	return cmd
}
