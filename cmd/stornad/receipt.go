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
		return a.export(&out, "With it and network.json anyone can audit the volume, but not read it.", func(c *client.Client) (encoder, error) {
			return c.Receipt(ctx, args[0])
		})
	})
}
