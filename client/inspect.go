package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

// audit is quick where the ledger and the volume allow. Every so often it samples, over all the slots since it last did.
// Samples that fail must not hold up the repairs, so a lesser report may come with their error.
func (w watcher) audit(ctx context.Context, v *volume, from uint64) (report *audit.Report, err error) {
	since := func(slot uint64, quick bool) (*audit.Report, error) {
		options := audit.DefaultOptions()
		options.From, options.Quick = audit.AtSlot(slot), quick
		return w.AuditReceipt(ctx, w.receiptWith(v, v.Pins()), options)
	}
	last, ever := w.sampled[v.ID]
	if ever && v.Head.Size < last+watchSampleSlots {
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

func (w watcher) check(ctx context.Context, log *slog.Logger, v *volume) error {
	report, err := w.audit(ctx, v, v.Head.Size-min(v.Head.Size, w.genesis.Slots(max(w.Grace, w.Every))+1))
	switch {
	case errors.As(err, new(*audit.TooEarlyError)):
		return nil
	case report != nil:
		return cmp.Or(w.actOn(ctx, log, v, report), err)
	case ctx.Err() != nil:
		return err
	}
	// With no word on the outages, no share is moved.
	return errors.Join(err, w.inspect(ctx, log, v, false, RepairOptions{Spare: root.NodesOf(v.Root.Holders)}, nil))
}

// actOn repairs whatever an audit or the nodes show to be wrong.
func (w watcher) actOn(ctx context.Context, log *slog.Logger, v *volume, report *audit.Report) error {
	grace := w.genesis.Slots(w.Grace)
	level, silence := slog.LevelInfo, w.networkTime().Sub(report.End)
	if report.Verdict != audit.Pass || !report.Continuous() {
		level = slog.LevelWarn
	}
	log.Log(ctx, level, "audited", "verdict", report.Verdict, "quick", report.Quick, "from", report.From, "to", report.To,
		"needed", v.Root.Quorum().Needed, "margin", report.Margin, "gaps", len(report.Gaps), "reasons", report.Reasons)
	first, last := v.Ends()
	troubled := first < last || len(v.Root.Behind) > 0 || len(v.Deals) < len(root.NodesOf(v.Root.Holders))
	var repair RepairOptions
	var overdue []ledger.Identity
	for _, deal := range report.Deals {
		if !deal.Current || v.Deal(deal.Provider) == nil {
			continue
		}
		outage := lastOutage(deal)
		troubled = troubled || deal.False > 0 || outage.Len() > 0 && outage.To+w.genesis.Slots(w.Every) >= deal.To
		switch {
		case deal.False > 0:
			repair.Replace = append(repair.Replace, deal.Provider) // what it says of its chunks is worth nothing
		case outage.To == deal.To && outage.Len() >= grace:
			overdue = append(overdue, deal.Provider)
		case outage.To == deal.To || w.host.Connect(ctx, deal.Provider) != nil:
			repair.Spare = append(repair.Spare, deal.Provider) // it may just be restarting
		}
	}
	err := w.inspect(ctx, log, v, troubled, repair, overdue)
	if err == nil && silence > w.genesis.Patience() {
		return fmt.Errorf("%w: no slot has been sealed for %s", ErrUnproven, units.Duration(silence))
	}
	return err
}

// inspect repairs a volume that is troubled, fails a test read, or whose nodes report damage or are leaving.
func (w watcher) inspect(ctx context.Context, log *slog.Logger, v *volume, troubled bool, repair RepairOptions, overdue []ledger.Identity) error {
	if err := w.testRead(ctx, v); err != nil {
		log.Warn("a test read failed", "error", err)
		troubled = true
	}
	// A full repair finds all that the nodes could report.
	if troubled {
		return w.mend(ctx, log, v.Root.Name, repair, nil, overdue)
	}
	keys, err := w.owner.KeysOf(&v.Newest.Terms)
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
	return w.mend(ctx, log, v.Root.Name, repair, suspects, overdue)
}

func lastOutage(deal audit.DealReport) ledger.Span {
	if len(deal.Outages) == 0 {
		return ledger.Span{From: 1}
	}
	outage := deal.Outages[len(deal.Outages)-1]
	return ledger.Span{From: outage.From, To: outage.To}
}

func (w watcher) testRead(ctx context.Context, v *volume) error {
	t := w.dealer.Transfer(v)
	f := w.dealer.Fetcher(t, v)
	store, err := history.OpenStore(ctx, w.versionOf(v, f, ""))
	if err != nil {
		return err
	}
	stripes, err := samples(ctx, store)
	for _, node := range root.NodesOf(v.Root.Holders) {
		if err == nil && !slices.Contains(v.Root.Behind, node) {
			t.Abandon(node) // the repair that follows a failure has the patience
			err = f.TestRead(ctx, node, stripes, nil)
		}
	}
	return err
}

// mend repairs a volume. A node that has all its chunks and still proves nothing is then replaced.
func (w watcher) mend(ctx context.Context, log *slog.Logger, name string, options RepairOptions, suspects transfer.Holdings, overdue []ledger.Identity) error {
	result, err := w.repairNamed(ctx, name, options, suspects)
	if result != nil && (err == nil || errors.Is(err, p2p.Busy)) && result.Rebuilt == 0 && len(result.Moves) == 0 && len(overdue) > 0 {
		options.Replace = slices.Clone(overdue)
		result, err = w.Repair(ctx, name, options)
	}
	if result == nil {
		return err
	}
	if result.Rebuilt > 0 {
		log.Info("repaired", "chunks", result.Rebuilt, "uploaded", units.Size(result.Uploaded))
	}
	for _, move := range result.Moves {
		log.Info("moved a share", "from", move.From, "to", move.To, "reason", move.Reason)
	}
	return err
}
