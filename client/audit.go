package client

import (
	"context"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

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
	return c.auditor.Receipt(ctx, v)
}

// Audit checks one of the owner's volumes. See AuditReceipt.
func (c *Client) Audit(ctx context.Context, name string, options audit.Options) (*audit.Report, error) {
	return c.auditor.AuditName(ctx, name, options)
}

// AuditReceipt checks that a volume was stored in every slot, from a sample.
// Start options from audit.DefaultOptions. An error that wraps a ledger.Rule
// means invalid evidence; a volume stored badly gets a report that fails. An
// owner's client needs no options.Key or options.Roots for its own volumes.
// If only the certificate could not be made, both the report and an error are returned.
func (c *Client) AuditReceipt(ctx context.Context, receipt *ledger.Receipt, options audit.Options) (*audit.Report, error) {
	if err := c.dealer.Genesis.CheckNetwork(receipt.Network); err != nil {
		return nil, fault.Input(err)
	}
	return c.auditor.Audit(ctx, receipt, options)
}
