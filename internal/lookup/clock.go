package lookup

import (
	"context"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

// checkClock compares this machine's clock with the peers' if a head's date puts it in doubt. Such a date means
// either a wrong clock or a ledger that stands still. The user is told of a wrong clock once, until it is set.
func (l *Ledger) checkClock(ctx context.Context, head *ledger.Head) {
	skew := l.Host.Skew()
	if skew != (p2p.Skew{}) || l.contradictsClock(head) {
		skew = l.Host.CheckClock(ctx, head.Members, head.Time)
	}
	warned := l.warnedOfClock.Swap(skew.Wrong())
	if skew.Wrong() && !warned {
		l.Notify("warning: this machine's clock is %s; set it, for example by NTP", skew)
	}
}

func (l *Ledger) contradictsClock(head *ledger.Head) bool {
	now := time.Now()
	return audit.MayLag(l.Genesis, head, now) && now.Sub(head.Time).Abs() >= p2p.MinSkew
}
