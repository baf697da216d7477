package client

import (
	"context"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

// receiptOf returns a receipt whose audits start where the volume does.
func (c *Client) receiptOf(ctx context.Context, v *volume) (*ledger.Receipt, error) {
	pins, err := c.dealer.ReceiptPins(ctx, v)
	if err != nil {
		return nil, err
	}
	return c.receiptWith(v, pins), nil
}

func (c *Client) receiptWith(v *volume, pins []ledger.Pin) *ledger.Receipt {
	receipt := &ledger.Receipt{Network: c.genesis.ID(), Name: v.Root.Name, Volume: v.ID, Head: v.Head.Commitment, Deals: pins}
	receipt.Sign(c.owner.Signing)
	return receipt
}

// Receipt returns the right to audit the named volume, which may have ended.
// It stays good through later updates and repairs.
func (c *Client) Receipt(ctx context.Context, name string) (*ledger.Receipt, error) {
	v, err := c.dealer.Current(ctx, name)
	if err != nil {
		return nil, err
	}
	if v.Newest == nil {
		return nil, c.dealer.Unknown(v, name)
	}
	return c.receiptOf(ctx, v)
}

// Audit checks one of the owner's volumes. See AuditReceipt.
func (c *Client) Audit(ctx context.Context, name string, options audit.Options) (*audit.Report, error) {
	id, err := c.dealer.VolumeID(name)
	if err != nil {
		return nil, err
	}
	if err := c.dealer.CallWitnesses(ctx); err != nil {
		return nil, err
	}
	v, err := c.dealer.Lookup(ctx, id)
	switch {
	case err != nil:
		return nil, err
	case v.Newest == nil && v.Record.Queued:
		return nil, &audit.TooEarlyError{Due: v.Head.Estimate(v.Head.Size + 1)}
	case v.Newest == nil:
		return nil, c.dealer.Unknown(v, name)
	}
	if v.Live() && v.Root.Damaged > 0 {
		c.notify("warning: %s of %q lost files earlier, and an audit speaks only for the rest; `stornad check` names them", units.Count(v.Root.Damaged, "snapshot"), name)
	}
	receipt, err := c.receiptOf(ctx, v)
	if err != nil {
		return nil, err
	}
	return c.AuditReceipt(ctx, receipt, options)
}

// AuditReceipt checks that a volume was stored in every slot, from a sample.
// Start options from audit.DefaultOptions. An error that wraps a ledger.Rule
// means invalid evidence; a volume stored badly gets a report that fails. An
// owner's client needs no options.Key or options.Roots for its own volumes.
// If only the certificate could not be made, both the report and an error are returned.
func (c *Client) AuditReceipt(ctx context.Context, receipt *ledger.Receipt, options audit.Options) (*audit.Report, error) {
	if err := c.genesis.CheckNetwork(receipt.Network); err != nil {
		return nil, fault.Input(err)
	}
	peers, err := c.dealer.Witnesses(ctx)
	if err != nil {
		return nil, err
	}
	if seen := c.dealer.Memory.Head(); seen.Size > options.Seen.Size {
		options.Seen = seen
	}
	if options.Key == nil && c.owner != nil {
		options.Key = c.owner.Delegated
	}
	if options.Roots == nil && c.owner != nil {
		options.Roots = c.config.Secret.Roots()
	}
	// The verdict goes by this machine's clock alone, whatever the peers say of it.
	report, err := audit.Run(ctx, c.genesis, receipt, peers, time.Now(), options)
	if report != nil {
		c.dealer.Memory.SawHead(report.Head)
		c.blameClock(ctx, report)
	}
	return report, c.dealer.KeepEvidence(err)
}
