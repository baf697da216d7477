// Package auditing makes receipts, and runs audits against the network's peers. Package audit judges the evidence.
package auditing

import (
	"context"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

// An Auditor audits volumes through one view of the ledger. With an owner's keys it needs no others for that owner's volumes.
type Auditor struct{ view *lookup.Ledger }

// New returns an auditor.
func New(view *lookup.Ledger) Auditor { return Auditor{view} }

// Receipt returns a receipt for one of the owner's volumes, whose audits start where the volume does.
func (a Auditor) Receipt(ctx context.Context, v *lookup.Volume) (*ledger.Receipt, error) {
	pins, err := a.view.ReceiptPins(ctx, v)
	if err != nil {
		return nil, err
	}
	return a.ReceiptWith(v, pins), nil
}

// ReceiptWith returns a receipt with these pins.
func (a Auditor) ReceiptWith(v *lookup.Volume, pins []ledger.Pin) *ledger.Receipt {
	receipt := &ledger.Receipt{Network: a.view.Genesis.ID(), Name: v.Root.Name, Volume: v.ID, Head: v.Head.Commitment, Deals: pins}
	receipt.Sign(a.view.Owner.Signing)
	return receipt
}

// AuditName audits one of the owner's volumes.
func (a Auditor) AuditName(ctx context.Context, name string, options audit.Options) (*audit.Report, error) {
	id, err := a.view.VolumeID(name)
	if err != nil {
		return nil, err
	}
	if err := a.view.CallWitnesses(ctx); err != nil {
		return nil, err
	}
	v, err := a.view.Lookup(ctx, id)
	switch {
	case err != nil:
		return nil, err
	case v.Newest == nil && v.Record.Queued:
		return nil, &audit.TooEarlyError{Due: v.Head.Estimate(v.Head.Size + 1)}
	case v.Newest == nil:
		return nil, a.view.Unknown(v, name)
	}
	if v.Live() && v.Root.Damaged > 0 {
		a.view.Notify("warning: %s of %q lost files earlier, and an audit speaks only for the rest; `stornad check` names them",
			units.Count(v.Root.Damaged, "snapshot"), name)
	}
	receipt, err := a.Receipt(ctx, v)
	if err != nil {
		return nil, err
	}
	return a.Audit(ctx, receipt, options)
}

// Audit audits the volume that a receipt is for. If only the certificate could not be made, it returns both the report and an error.
func (a Auditor) Audit(ctx context.Context, receipt *ledger.Receipt, options audit.Options) (*audit.Report, error) {
	peers, err := a.view.Witnesses(ctx)
	if err != nil {
		return nil, err
	}
	// The verdict goes by this machine's clock alone, whatever the peers say of it.
	report, err := audit.Run(ctx, a.view.Genesis, receipt, peers, time.Now(), a.withOwnKnowledge(options))
	if report != nil {
		a.view.Memory.SawHead(report.Head)
		a.blameClock(ctx, report)
	}
	return report, a.view.KeepEvidence(err)
}

// withOwnKnowledge adds the newest head that the home has seen, and the owner's keys.
func (a Auditor) withOwnKnowledge(options audit.Options) audit.Options {
	if seen := a.view.Memory.Head(); seen.Size > options.Seen.Size {
		options.Seen = seen
	}
	owner := a.view.Owner
	if options.Key == nil && owner != nil {
		options.Key = owner.Delegated
	}
	if options.Roots == nil && owner != nil {
		options.Roots = owner.Roots()
	}
	return options
}

// blameClock adds a reason to a report that ends in a silence which this machine's clock may account for.
// The verdict stands, since peers that hide a stopped ledger would say the same of the clock.
func (a Auditor) blameClock(ctx context.Context, report *audit.Report) {
	if a.view.Gateway != nil || !endsInSilence(report) {
		return
	}
	// A reading of the ledger compares the clocks. If it fails, the report stays as it is.
	_, _ = a.view.Read(ctx)
	skew := a.view.Host.Skew()
	if skew.AheadMS <= 0 {
		return
	}
	report.Reasons = append(report.Reasons, "peers say that the auditor's clock is "+skew.String()+
		"; an audit takes no peer's word for the time, so set the clock and audit again")
}

// endsInSilence reports whether an audit failed because the newest slot is too old.
func endsInSilence(report *audit.Report) bool {
	if len(report.Gaps) == 0 {
		return false
	}
	last := report.Gaps[len(report.Gaps)-1]
	return last.Stalled && last.To > report.To
}
