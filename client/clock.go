package client

import (
	"context"
	"time"

	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

// networkTime returns the best estimate of the network's time: this machine's clock, corrected by the peers' if a
// reading of the ledger has put it in doubt. Peers can lie about the time, so no audit may go by it.
func (c *Client) networkTime() time.Time { return c.host.Now() }

// ClockSkew returns how far this machine's clock is from the network's, as of the last reading of the ledger.
func (c *Client) ClockSkew() p2p.Skew { return c.host.Skew() }

// blameClock adds a reason to a report that ends in a silence which this machine's clock may account for.
// The verdict stands, since peers that hide a stopped ledger would say the same of the clock.
func (c *Client) blameClock(ctx context.Context, report *audit.Report) {
	if c.gateway != nil || !endsInSilence(report) {
		return
	}
	// A reading of the ledger compares the clocks. If it fails, the report stays as it is.
	_, _ = c.dealer.Read(ctx)
	skew := c.ClockSkew()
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
