package main

import (
	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/internal/trust/pgp"
)

func keygenCommand() *cobra.Command {
	var userID string
	cmd := &cobra.Command{
		Use:   "keygen SECRET PUBLIC",
		Short: "Make an OpenPGP key for signing a mirror, with no need for gpg",
		Args:  cobra.ExactArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			if err := pgp.WriteNewKey(args[0], args[1], userID); err != nil {
				return err
			}
			say("publish with --sign-key %s, and mount with --keyring %s", args[0], args[1])
			return nil
		},
	}
	cmd.Flags().StringVar(&userID, "user-id", "deltafs mirror", "the `NAME` in the key")
	return cmd
}
