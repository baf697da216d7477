package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
)

func (a *app) rmCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "rm VOLUME",
		Short:   "End a volume's deals, for good",
		Example: "  stornad rm old-photos",
	}
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.asOwner(func(c *client.Client) error {
			info, err := c.Remove(ctx, args[0])
			if err != nil {
				return err
			}
			return emit(a, info, func(p printer) {
				p.line("Removed \"%s\". Its nodes free the space; its past can still be audited.", info.Name)
			})
		})
	})
}
