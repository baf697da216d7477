package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/node"
)

func (a *app) fsckCommand() *cobra.Command {
	var repair bool
	command := &cobra.Command{
		Use:     "fsck",
		Short:   "Check this node's whole ledger and every chunk",
		Example: "  stornad fsck\n  stornad fsck --repair",
	}
	command.Flags().BoolVar(&repair, "repair", false,
		"rebuild a damaged ledger and its indexes, from peers if need be; stop the node first")
	return a.command(command, func(ctx context.Context, _ []string) error {
		home, err := a.home()
		if err != nil {
			return err
		}
		result, err := home.Check(ctx, repair)
		if err != nil {
			return err
		}
		if err := emit(a, result, func(p printer) { printCheck(p, result) }); err != nil {
			return err
		}
		if !result.Clean {
			return errReported
		}
		return nil
	})
}

func printCheck(p printer, r *node.CheckResult) {
	switch {
	case r.LedgerDamage != "":
		p.line("Ledger\tDAMAGED: %s\n\tStop the node and run `stornad fsck --repair`.", r.LedgerDamage)
	case r.Rebuilt:
		p.line("Ledger\trebuilt; %s, all sound", units.Count(r.Slots, "slot"))
	default:
		p.line("Ledger\t%s, all sound", units.Count(r.Slots, "slot"))
	}
	c := r.Chunks
	if c == nil {
		return
	}
	if len(c.Damage)+len(c.NoPowers) == 0 {
		p.line("Chunks\t%d in %s, all sound", c.Chunks, units.Count(c.Deals, "deal"))
		return
	}
	for _, damage := range c.Damage {
		p.line("Chunks\tDAMAGED: deal %s has lost %s, the first %s",
			damage.Deal.Short(), units.Count(damage.Chunks, "chunk"), damage.First)
	}
	for _, deal := range c.NoPowers {
		p.line("Chunks\tDAMAGED: deal %s has lost its key's powers", deal.Short())
	}
	p.line("\tOnly the owner can rebuild these, with `stornad repair` or `stornad watch`.")
}
