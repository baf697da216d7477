package main

import (
	"cmp"
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/units"
)

func (a *app) extendCommand() *cobra.Command {
	var by time.Duration
	command := &cobra.Command{
		Use:     "extend VOLUME",
		Short:   "Lengthen a volume's term, or revive one that expired",
		Example: "  stornad extend photos --for 1y",
	}
	termFlag(command, &by, "for", "how much to add to the term")
	_ = command.MarkFlagRequired("for") // the flag was just defined
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.asOwner(func(c *client.Client) error {
			info, err := c.Extend(ctx, args[0], by)
			if info == nil {
				return err
			}
			printErr := emit(a, info, func(p printer) {
				if err == nil {
					printExtended(p, info)
				}
			})
			return cmp.Or(printErr, err)
		})
	})
}

func printExtended(p printer, info *client.VolumeInfo) {
	if info.State == client.Stored {
		p.line("\"%s\" is stored until %s.", info.Name, units.Date(info.Ends))
		return
	}
	p.line("The term of \"%s\" now ends at %s.", info.Name, units.Date(info.Ends))
	printAlerts(p, volumeAlerts([]client.VolumeInfo{*info}, false))
}
