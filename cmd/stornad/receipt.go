package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
)

func (a *app) receiptCommand() *cobra.Command {
	out := output{mode: 0o644, kind: "{\n  \"stornad\": \"receipt\""}
	command := &cobra.Command{
		Use:     "receipt VOLUME",
		Short:   "Write the right to audit a volume; it holds no secret",
		Example: "  stornad receipt photos -o photos.receipt",
	}
	out.flags(command, "the receipt")
	return a.command(command, func(ctx context.Context, args []string) error {
		if err := out.check(); err != nil {
			return err
		}
		return a.asOwner(func(c *client.Client) error {
			receipt, err := c.Receipt(ctx, args[0])
			if err != nil {
				return err
			}
			return out.save(a, receipt.Encode(), "With it and network.json anyone can audit the volume, but not read it.")
		})
	})
}
