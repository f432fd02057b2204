package main

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/delta"
)

func publishCommand() *cobra.Command {
	var opts delta.PublishOptions
	cmd := &cobra.Command{
		Use:   "publish TREE|IMAGE MIRROR --name NAME --version VERSION",
		Short: "Add a version and its deltas to a mirror: a directory, or s3://BUCKET/PREFIX",
		Args:  cobra.ExactArgs(2),
		RunE: interruptible(func(ctx context.Context, args []string) error {
			opts.Source, opts.Mirror, opts.Log = args[0], args[1], terminal.logger()
			opts.Progress = func(done, total int64) { terminal.progress("uploading", done, total) }
			files, err := delta.Publish(ctx, opts)
			if err != nil {
				return err
			}
			say("published %s in %s", cmp.Or(strings.TrimSpace(opts.Name+" "+opts.Version), opts.Source), opts.Mirror)
			for _, file := range files {
				say("  %8s  %s", size(file.Size), file.Name)
			}
			return nil
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&opts.Name, "name", "", "the repository's `NAME`")
	flags.StringVar(&opts.Version, "version", "", "the new `VERSION`")
	flags.StringVar(&opts.Description, "description", "", "`TEXT` about the version, where the format has room for it")
	addFormatFlag(flags, &opts.Format)
	flags.StringVar(&opts.Compression, "compression", "", "the `CODEC`; for images lz4 (default), lzo, zstd, gzip or xz")
	flags.Func("sign-key", "sign with `KEY`: a secret key's file, or a key that gpg knows; repeat it to sign with several", func(key string) error {
		opts.MoreSignKeys = append(opts.MoreSignKeys, key)
		if key == "" { // It means no key, and overrides those before it.
			opts.MoreSignKeys = nil
		}
		return nil
	})
	flags.Var((*duration)(&opts.ValidFor), "valid-for", "have clients refuse the index after this long, such as 7d")
	flags.Var(newCount(&opts.Keep, 7), "keep", "keep `N` versions on the mirror")
	flags.StringArrayVar(&opts.Profiles, "profile", nil, "add the start-up profile in `FILE`, for deltapack; repeatable")
	addRepoFlags(flags, &opts.Repo)
	addListFlags(flags, &opts.List)
	return cmd
}
