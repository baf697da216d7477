package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
)

func (a *app) forgetCommand() *cobra.Command {
	var options client.ForgetOptions
	command := &cobra.Command{
		Use:   "forget VOLUME [ID...]",
		Short: "Drop snapshots for good, and free their space",
		Long: `Drops the snapshots with these IDs, or those that no --keep rule keeps. With neither,
it applies the volume's standing policy, as every put does. The rules count for
this once; pass them to put to make them the standing policy.`,
		Example: `  stornad forget photos 3f9a 77c0
  stornad forget photos --keep-daily 7 --keep-monthly unlimited --dry-run`,
	}
	policy := keepFlags(command)
	command.Flags().BoolVarP(&options.DryRun, "dry-run", "n", false, "say what would be dropped, and change nothing")
	a.transferFlags(command)
	return a.command(command, func(ctx context.Context, args []string) (err error) {
		options.IDs = args[1:]
		if err := checkIDs(options.IDs...); err != nil {
			return err
		}
		options.Keep, err = policy()
		if err != nil {
			return err
		}
		if options.Keep != nil && len(options.IDs) > 0 {
			return fault.Inputf("name either the snapshots to forget, or with --keep flags those to keep")
		}
		return a.asOwner(func(c *client.Client) error {
			result, err := c.Forget(ctx, args[0], options)
			if err != nil {
				return err
			}
			return emit(a, result, func(p printer) { printForgotten(p, result) })
		})
	})
}

func printForgotten(p printer, r *client.ForgetResult) {
	kept, forgotten := units.Count(len(r.Kept), "snapshot"), units.Count(len(r.Forgotten), "snapshot")
	if len(r.Forgotten) == 0 {
		p.line("Nothing to forget: \"%s\" keeps its %s.", r.Volume, kept)
		return
	}
	printSnapshots(p, r.Forgotten)
	if r.DryRun {
		p.line("Would forget %s of \"%s\", and keep %d. Nothing was changed.", forgotten, r.Volume, len(r.Kept))
	} else {
		p.line("Forgot %s of \"%s\", and kept %d. Freed %s.", forgotten, r.Volume, len(r.Kept), units.Size(r.Freed))
	}
}
