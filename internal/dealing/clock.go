package dealing

import (
	"context"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

// checkClock compares this machine's clock with the peers' if a head's date puts it in doubt. Such a date means
// either a wrong clock or a ledger that stands still. The user is told of a wrong clock once, until it is set.
func (d *Dealer) checkClock(ctx context.Context, head *ledger.Head) {
	skew := d.Host.Skew()
	if skew != (p2p.Skew{}) || d.contradictsClock(head) {
		skew = d.Host.CheckClock(ctx, head.Members)
	}
	warned := d.warnedOfClock.Swap(skew.Wrong())
	if skew.Wrong() && !warned {
		d.Notify("warning: this machine's clock is %s; set it, for example by NTP", skew)
	}
}

func (d *Dealer) contradictsClock(head *ledger.Head) bool {
	now := time.Now()
	return audit.MayLag(d.Genesis, head, now) && now.Sub(head.Time).Abs() >= p2p.MinSkew
}
