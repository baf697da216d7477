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
	replace := func(value string) error {
		var peer ledger.Identity
		if err := peer.UnmarshalText([]byte(value)); err != nil {
			return err
		}
		options.Replace = append(options.Replace, peer)
		return nil
	}
	command.Flags().Func("replace", "move this `peer`'s share even if it seems healthy; repeatable", replace)
	repeats.Allow(command, "replace")
	a.transferFlags(command)
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.asOwner(func(c *client.Client) error {
			result, err := c.Repair(ctx, args[0], options)
			if result == nil {
				return err
			}
			printErr := emit(a, result, func(p printer) { printRepair(p, result, err == nil) })
			return cmp.Or(printErr, err)
		})
	})
}

func printRepair(p printer, r *client.RepairResult, succeeded bool) {
	for _, move := range r.Moves {
		p.line("Moved a share to storage node %s, since %s.", move.To.Short(), move.Reason)
	}
	if r.Rebuilt > 0 {
		p.line("Rebuilt %s of \"%s\", %s.", units.Count(r.Rebuilt, "chunk"), r.Volume, units.Size(r.Uploaded))
	} else if succeeded {
		p.line("Every chunk of \"%s\" is in place.", r.Volume)
	}
}
