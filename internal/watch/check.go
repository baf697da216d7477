package watch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

// audit is quick where the ledger and the volume allow. Every so often it samples, over all the slots since it last did.
// Samples that fail must not hold up the repairs, so a lesser report may come with their error.
func (w *Watcher) audit(ctx context.Context, v *lookup.Volume, from uint64) (report *audit.Report, err error) {
	since := func(slot uint64, quick bool) (*audit.Report, error) {
		options := audit.DefaultOptions()
		options.From, options.Quick = audit.AtSlot(slot), quick
		return w.auditor.Audit(ctx, w.auditor.ReceiptWith(v, v.Pins()), options)
	}
	last, ever := w.sampled[v.ID]
	if ever && v.Head.Size < last+sampleSlots {
		if report, err := since(from, true); !errors.Is(err, audit.ErrNotQuick) {
			return report, err
		}
	}
	var invalid error
	if ever && last < from {
		// It is no fault that no peer can serve so long a range.
		if report, err = since(last, false); errors.As(err, new(ledger.Rule)) {
			invalid = err
		}
	}
	if report == nil {
		report, err = since(from, false)
	}
	if err == nil {
		w.sampled[v.ID] = report.To
	} else {
		report, _ = since(from, true) // the samples' error says more
	}
	return report, cmp.Or(invalid, err)
}

func (w *Watcher) check(ctx context.Context, log *slog.Logger, v *lookup.Volume) error {
	report, err := w.audit(ctx, v, v.Head.Size-min(v.Head.Size, w.dealer.Genesis.Slots(max(w.Grace, w.Every))+1))
	switch {
	case errors.As(err, new(*audit.TooEarlyError)):
		return nil
	case errors.Is(err, audit.ErrNeedsUpgrade):
		return w.checkWithoutAudit(ctx, log, v, err)
	case report != nil:
		return cmp.Or(w.actOn(ctx, log, v, report), err)
	case ctx.Err() != nil:
		return err
	}
	// With no word on the outages, no share is moved.
	return errors.Join(err, w.inspect(ctx, log, v, false, upkeep.Plan{Spare: root.NodesOf(v.Root.Holders)}, nil))
}

// checkWithoutAudit looks after a volume on a ledger of format 1. Such a ledger tells who missed the last slot,
// but not for how long, so a share is never moved. A node that is missing makes the check fail instead.
func (w *Watcher) checkWithoutAudit(ctx context.Context, log *slog.Logger, v *lookup.Volume, noAudit error) error {
	troubled := len(v.Missing) > 0 || len(v.Root.Behind) > 0
	err := w.inspect(ctx, log, v, troubled, upkeep.Plan{Spare: root.NodesOf(v.Root.Holders)}, nil)
	for _, node := range v.Missing {
		if w.dealer.Host.Connect(ctx, node) != nil {
			// The cause is only quoted, because it is the node that failed and not the caller's input.
			return errors.Join(err, fmt.Errorf("%w: node %s is down, and its share stays there: %s", ErrUnproven, node, noAudit.Error()))
		}
	}
	return err
}

// actOn repairs whatever an audit or the nodes show to be wrong.
func (w *Watcher) actOn(ctx context.Context, log *slog.Logger, v *lookup.Volume, report *audit.Report) error {
	grace := w.dealer.Genesis.Slots(w.Grace)
	level, silence := slog.LevelInfo, w.dealer.Now().Sub(report.End)
	if report.Verdict != audit.Pass || !report.Continuous() {
		level = slog.LevelWarn
	}
	log.Log(ctx, level, "audited", "verdict", report.Verdict, "quick", report.Quick, "from", report.From, "to", report.To,
		"needed", v.Root.Quorum().Needed, "margin", report.Margin, "gaps", len(report.Gaps), "reasons", report.Reasons)
	first, last := v.Ends()
	troubled := first < last || len(v.Root.Behind) > 0 || len(v.Deals) < len(root.NodesOf(v.Root.Holders))
	var repair upkeep.Plan
	var overdue []ledger.Identity
	for _, deal := range report.Deals {
		if !deal.Current || v.Deal(deal.Provider) == nil {
			continue
		}
		outage := lastOutage(deal)
		troubled = troubled || deal.False > 0 || outage.Len() > 0 && outage.To+w.dealer.Genesis.Slots(w.Every) >= deal.To
		switch {
		case deal.False > 0:
			repair.Replace = append(repair.Replace, deal.Provider) // what it says of its chunks is worth nothing
		case outage.To == deal.To && outage.Len() >= grace:
			overdue = append(overdue, deal.Provider)
		case outage.To == deal.To || w.dealer.Host.Connect(ctx, deal.Provider) != nil:
			repair.Spare = append(repair.Spare, deal.Provider) // it may just be restarting
		}
	}
	err := w.inspect(ctx, log, v, troubled, repair, overdue)
	if err == nil && silence > w.dealer.Genesis.Patience() {
		return fmt.Errorf("%w: no slot has been sealed for %s", ErrUnproven, units.Duration(silence))
	}
	return err
}

// inspect repairs a volume that is troubled, fails a test read, or whose nodes report damage or are leaving.
func (w *Watcher) inspect(ctx context.Context, log *slog.Logger, v *lookup.Volume, troubled bool, repair upkeep.Plan, overdue []ledger.Identity) error {
	if err := w.upkeep.TestRead(ctx, v); err != nil {
		log.Warn("a test read failed", "error", err)
		troubled = true
	}
	// A full repair finds all that the nodes could report.
	if troubled {
		return w.mend(ctx, log, v.Root.Name, repair, overdue)
	}
	keys, err := w.dealer.Owner.KeysOf(&v.Newest.Terms)
	if err != nil {
		return err
	}
	t := w.dealer.Transfer(v)
	suspects, more := t.Damage(ctx, keys, root.NodesOf(v.Root.Holders))
	if more {
		suspects = nil
	} else if len(suspects) == 0 && len(t.Notices(ctx, v.Deals)) == 0 {
		return nil
	}
	repair.Suspects = suspects
	return w.mend(ctx, log, v.Root.Name, repair, overdue)
}

func lastOutage(deal audit.DealReport) ledger.Span {
	if len(deal.Outages) == 0 {
		return ledger.Span{From: 1}
	}
	outage := deal.Outages[len(deal.Outages)-1]
	return ledger.Span{From: outage.From, To: outage.To}
}

// mend repairs a volume. A node that has all its chunks and still proves nothing is then replaced.
func (w *Watcher) mend(ctx context.Context, log *slog.Logger, name string, plan upkeep.Plan, overdue []ledger.Identity) error {
	result, err := w.upkeep.RepairName(ctx, name, plan)
	foundNothing := result != nil && result.Rebuilt == 0 && len(result.Moves) == 0
	if foundNothing && len(overdue) > 0 && (err == nil || errors.Is(err, p2p.Busy)) {
		result, err = w.upkeep.RepairName(ctx, name, upkeep.Plan{Replace: overdue, Spare: plan.Spare})
	}
	if result == nil {
		return err
	}
	if result.Rebuilt > 0 {
		log.Info("repaired", "chunks", result.Rebuilt, "uploaded", units.Size(result.Uploaded))
	}
	result.LogMoves(log)
	return err
}
