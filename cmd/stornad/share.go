package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
)

func (a *app) shareCommand() *cobra.Command {
	out := output{mode: 0o600}
	command := &cobra.Command{
		Use:     "share VOLUME",
		Short:   "Write the right to read one volume",
		Example: "  stornad share photos -o photos.share",
	}
	out.flags(command, "the share")
	return a.command(command, func(ctx context.Context, args []string) error {
		if err := out.check(); err != nil {
			return err
		}
		return a.asOwner(func(c *client.Client) error {
			share, err := c.Share(ctx, args[0])
			if err != nil {
				return err
			}
			return out.save(a, share.Encode(), "Whoever has it can read this volume, updates included, until you remove the volume.")
		})
	})
}
