package main

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node/bench"
)

func (a *app) benchCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "bench [NAME]",
		Short:   "Measure this machine, each figure beside a plain baseline",
		Long:    "Measures poet, tag, prove, intake and audit, or the one named, in under a minute.\nRun it on an idle machine.",
		Example: "  stornad bench\n  stornad bench poet",
	}
	return a.command(command, func(ctx context.Context, args []string) error {
		chosen := slices.DeleteFunc(bench.All(), func(b bench.Benchmark) bool { return len(args) > 0 && b.Name != args[0] })
		if len(chosen) == 0 {
			return fault.Inputf("there is no benchmark %q; choose poet, tag, prove, intake or audit", args[0])
		}
		figures := map[string]bench.Figure{}
		for _, b := range chosen {
			a.note("measuring " + b.Name)
			var err error
			if figures[b.Name], err = b.Run(ctx, 4*time.Second); err != nil {
				return err
			}
		}
		return emit(a, figures, func(p printer) {
			p.line("NAME\tFIGURE\tBASELINE\tRATIO\tWHAT, AGAINST WHAT")
			for _, b := range chosen {
				f := figures[b.Name]
				p.line("%s\t%.4g %s\t%.4g\t%.2f×\t%s, against %s", b.Name, f.Value, f.Unit, f.Baseline, f.Value/f.Baseline, b.What, b.Against)
			}
			if len(args) == 0 {
				half := ledger.DefaultPeriod.Seconds() / 2
				p.line("\nIn half of a five-minute slot, one core here proves about %.0f deals (disk aside), or verifies about %.0f.",
					figures["prove"].Value*half, figures["intake"].Value*half)
			}
		})
	})
}
