package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/units"
)

func (a *app) lockCommand() *cobra.Command {
	var length time.Duration
	command := &cobra.Command{
		Use:   "lock VOLUME",
		Short: "Let nobody remove anything from a volume for a time, not even you",
		Long: `Until the lock ends, the ledger and the storage nodes refuse whatever would drop a
chunk or shorten the term, even with your key. So rm, forget, put --rewrite and a
change of layout or scheme are impossible, and a share moves only off a node that
is gone or leaving. put still works, and keeps every snapshot.

A lock can be lengthened, and never shortened. The term must cover it.`,
		Example: "  stornad lock photos --for 90d",
	}
	termFlag(command, &length, "for", "how long from now")
	_ = command.MarkFlagRequired("for") // the flag was just defined
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.asOwner(func(c *client.Client) error {
			info, err := c.Lock(ctx, args[0], length)
			if err != nil {
				return err
			}
			return emit(a, info, func(p printer) {
				p.line("Locked \"%s\" until %s. Nothing undoes that, not even your key.", info.Name, units.Date(info.LockedUntil))
				p.line("Until then it cannot be removed or rewritten, no snapshot can be forgotten, and no share moves off a healthy node.")
				p.line("put still works, and the volume only grows: pruning waits for the first put after the lock.")
			})
		})
	})
}
