package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
)

func (a *app) rmCommand() *cobra.Command {
	var force bool
	command := &cobra.Command{
		Use:   "rm VOLUME",
		Short: "End a volume's deals, for good",
		Long: `VOLUME is what ls shows. For an unreadable volume whose name this home does not
know, that is its alias on the ledger.`,
		Example: "  stornad rm old-photos",
	}
	command.Flags().BoolVar(&force, "force", false, "remove it even if it has a newer format, which a newer stornad could read")
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.asOwner(func(c *client.Client) error {
			remove := c.Remove
			if force {
				remove = c.ForceRemove
			}
			info, err := remove(ctx, args[0])
			if errors.Is(err, client.ErrUnreadable) {
				return fmt.Errorf("%w; it was not removed, and only --force removes it unread", err)
			}
			if err != nil {
				return err
			}
			return emit(a, info, func(p printer) {
				if info.Version == 0 {
					p.line("Removed what an unfinished put of \"%s\" had uploaded.", info.Name)
					return
				}
				p.line("Removed \"%s\". Its nodes free the space; its past can still be audited.", info.Name)
			})
		})
	})
}
