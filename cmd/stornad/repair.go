package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/cmd/internal/repeats"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

func (a *app) repairCommand() *cobra.Command {
	var options client.RepairOptions
	command := &cobra.Command{
		Use:   "repair VOLUME",
		Short: "Rebuild lost chunks, on other nodes if need be",
		Long: `Has each node check its chunks, rebuilds the damaged ones from the rest, and moves
the share of a node that is gone, leaving or lying to another. It needs no source files.`,
		Example: "  stornad repair photos",
	}
	command.Flags().Func("replace", "move this `peer`'s share even if it seems healthy; repeatable", func(peer string) error {
		options.Replace = append(options.Replace, ledger.Identity{})
		return options.Replace[len(options.Replace)-1].UnmarshalText([]byte(peer))
	})
	repeats.Allow(command, "replace")
	a.transferFlags(command)
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.asOwner(func(c *client.Client) error {
			result, err := c.Repair(ctx, args[0], options)
			if result == nil {
				return err
			}
			return cmp.Or(emit(a, result, func(p printer) {
				for _, move := range result.Moves {
					p.line("Moved a share to storage node %s, since %s.", move.To.Short(), move.Reason)
				}
				if result.Rebuilt > 0 {
					p.line("Rebuilt %s of \"%s\", %s.", units.Count(result.Rebuilt, "chunk"), result.Volume, units.Size(result.Uploaded))
				} else if err == nil {
					p.line("Every chunk of \"%s\" is in place.", result.Volume)
				}
			}), err)
		})
	})
}
