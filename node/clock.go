package node

import (
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
)

// watchClock keeps the host's idea of the network's time current, and logs when this machine's clock goes wrong.
func (n *Node) watchClock() {
	// Most rounds ask no peer, since the host's last comparison is still good.
	pause := min(n.home.Network.Genesis.Period(), 5*time.Second)
	wasWrong := false
	for latest.Sleep(n.ctx, pause) {
		position := n.replica.Position()
		var sealed time.Time
		if position.Head != nil {
			sealed = position.Head.Time
		}
		skew := n.host.CheckClock(n.ctx, position.State.Members(), sealed)
		if skew.Wrong() && !wasWrong {
			n.log.Warn("this machine's clock is wrong; set it, for example by NTP", "clock", skew.String())
		}
		wasWrong = skew.Wrong()
	}
}
