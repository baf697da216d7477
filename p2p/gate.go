package p2p

import (
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/storna/storna/ledger"
)

// A gate holds one method to its limits.
type gate struct {
	perPeer, total, perSecond int

	mu      sync.Mutex // guards the fields below
	inside  int
	peers   map[ledger.Identity]*visitor
	sweptAt time.Time
}

// A visitor is one peer's use of a gate.
type visitor struct {
	inside int
	rate   *rate.Limiter
}

// sweepEvery is how often a gate forgets its idle visitors.
const sweepEvery = 10 * time.Second

// idle reports whether a visitor has no request inside, and its whole allowance back.
func (v *visitor) idle() bool { return v.inside == 0 && v.rate.Tokens() >= float64(v.rate.Burst()) }

// enter admits one request if the limits allow it. The caller then calls leave.
func (g *gate) enter(from ledger.Identity) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Since(g.sweptAt) > sweepEvery {
		g.sweptAt = time.Now()
		maps.DeleteFunc(g.peers, func(_ ledger.Identity, v *visitor) bool { return v.idle() })
	}
	v := g.peers[from]
	if v == nil {
		v = &visitor{rate: rate.NewLimiter(rate.Limit(g.perSecond), 2*g.perSecond)}
		g.peers[from] = v
	}
	if v.inside >= g.perPeer || g.inside >= g.total || !v.rate.Allow() {
		return false
	}
	v.inside++
	g.inside++
	return true
}

func (g *gate) leave(from ledger.Identity) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.peers[from].inside--
	g.inside--
}
