package main

import (
	"context"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
	"github.com/storna/storna/node/view"
)

func (a *app) ledgerCommand() *cobra.Command {
	return parent(&cobra.Command{Use: "ledger", Short: "Read, replay, export and import the ledger"},
		a.ledgerShowCommand(), a.ledgerVerifyCommand(), a.ledgerExportCommand(), a.ledgerImportCommand())
}

// reading completes a command that reads the home's ledger, or a network's.
func (a *app) reading(
	command *cobra.Command, run func(ctx context.Context, l *node.Ledger, args []string) error,
) *cobra.Command {
	var source string
	networkFlag(command, &source)
	return a.command(command, func(ctx context.Context, args []string) error {
		l, err := a.openLedger(ctx, source)
		if err != nil {
			return err
		}
		defer l.Close()
		return run(ctx, l, args)
	})
}

func (a *app) openLedger(ctx context.Context, source string) (*node.Ledger, error) {
	network, err := a.network(ctx, source)
	if err != nil {
		return nil, err
	}
	if source != "" {
		return node.OpenRemoteLedger(ctx, network)
	}
	home, err := a.home()
	if err != nil {
		return nil, err
	}
	return home.OpenLedger(ctx)
}

func (a *app) ledgerShowCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "show [SLOT]",
		Short:   "Show the head, or one slot",
		Example: "  stornad ledger show\n  stornad ledger show 1200",
	}
	return a.reading(command, func(ctx context.Context, l *node.Ledger, args []string) error {
		if len(args) == 0 {
			return a.showHead(l.Genesis, l.Head)
		}
		number, err := strconv.ParseUint(args[0], 10, 64)
		if err != nil {
			return fault.Inputf("%q is not a slot number", args[0])
		}
		slot, err := l.Slot(ctx, number)
		if err != nil {
			return err
		}
		shown := view.NewSlot(l.Genesis, &slot)
		return emit(a, shown, func(p printer) { printSlot(p, shown) })
	})
}

func (a *app) showHead(g *ledger.Genesis, head *ledger.Head) error {
	shown := view.NewHead(g, head)
	return emit(a, shown, func(p printer) {
		p.line("Network\t\"%s\" %s", shown.Network, shown.NetworkID)
		p.line("Slots\t%d, one every %s; the last sealed %s", shown.Slots, units.Duration(g.Period()), units.Date(shown.Time))
		p.line("Root\t%s", shown.Root)
		p.line("Format\t%d, with %d leaves of work a slot", shown.Format, shown.WorkLeaves)
		for _, amendment := range shown.Amendments {
			p.line("Amendment\t%s", amendment.Summary())
		}
		for _, member := range shown.TimeNodes {
			p.line("Time node\t%s", member)
		}
	})
}

func printSlot(p printer, slot view.Slot) {
	p.line("Slot\t%d %s\nSealed\t%s\nWork\t%s", slot.Number, slot.CID, units.Date(slot.Time), slot.Work)
	for _, entry := range slot.Entries {
		p.line("Entry\tdeal %s, revision %d: %s", entry.Deal.Short(), entry.Revision, entry.Result())
	}
	for _, r := range slot.Revisions {
		p.line("Admits\tdeal %s, revision %d, on %s: %s", r.Deal.Short(), r.Number, r.Provider.Short(), r.Summary())
	}
	for _, roster := range slot.Rosters {
		p.line("Admits\t%s", roster.Summary())
	}
	for _, amendment := range slot.Amendments {
		p.line("Admits\t%s", amendment.Summary())
	}
}

func (a *app) ledgerVerifyCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "verify",
		Short:   "Replay the whole ledger, checking every rule and proof",
		Example: "  stornad ledger verify",
	}
	return a.reading(command, func(ctx context.Context, l *node.Ledger, _ []string) error {
		result := struct {
			Verdict  string `json:"verdict"`
			Slots    uint64 `json:"slots"`
			Proven   uint64 `json:"proven"`
			Recorded uint64 `json:"recorded"`
			Missed   uint64 `json:"missed"`
		}{Verdict: "pass", Slots: l.Head.Size}
		began := time.Now()
		err := l.Replay(ctx, func(slot *ledger.Slot) error {
			proven, recorded, missed := slot.Tally()
			result.Proven += proven
			result.Recorded += recorded
			result.Missed += missed
			return nil
		})
		if err != nil {
			return err
		}
		return emit(a, result, func(p printer) {
			p.line("The ledger is valid: %s, with %s verified and %d missed, in %s.",
				units.Count(result.Slots, "slot"), units.Count(result.Proven, "proof"), result.Missed,
				units.Duration(time.Since(began)))
			if result.Recorded > 0 {
				p.line("Besides those, %s of delegated deals are recorded, not proven.", units.Count(result.Recorded, "answer"))
			}
		})
	})
}

type transferResult struct {
	File  string `json:"file"`
	Slots uint64 `json:"slots"`
}

func (a *app) ledgerExportCommand() *cobra.Command {
	out := output{mode: 0o644}
	command := &cobra.Command{
		Use:     "export [FILE]",
		Short:   "Write the whole ledger as a CAR file",
		Example: "  stornad ledger export ledger.car",
	}
	command.Flags().StringVarP(&out.path, "output", "o", "", "the same as FILE; - is standard output")
	command.Flags().BoolVar(&out.force, "force", false, "replace the file if it exists")
	return a.reading(command, func(ctx context.Context, l *node.Ledger, args []string) error {
		if (len(args) == 0) == (out.path == "") {
			return fault.Inputf("name one file to write, as in `stornad ledger export ledger.car`")
		}
		if len(args) > 0 {
			out.path = args[0]
		}
		if err := out.stream(func(w io.Writer) error { return l.Export(ctx, w) }); err != nil || out.path == "-" {
			return err
		}
		return emit(a, transferResult{out.path, l.Head.Size}, func(p printer) {
			p.line("Wrote %s to %s.", units.Count(l.Head.Size, "slot"), out.path)
		})
	})
}

func (a *app) ledgerImportCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "import FILE",
		Short:   "Check a CAR file and add it to a stopped node's ledger",
		Example: "  stornad ledger import ledger.car",
	}
	return a.command(command, func(ctx context.Context, args []string) error {
		home, err := a.home()
		if err != nil {
			return err
		}
		head, err := home.Import(ctx, args[0])
		if err != nil {
			return err
		}
		return emit(a, transferResult{args[0], head.Size}, func(p printer) {
			p.line("Checked and stored %s.", units.Count(head.Size, "slot"))
		})
	})
}
