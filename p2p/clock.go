package p2p

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

const (
	// MinSkew is the least difference between two clocks that a host takes note of.
	MinSkew = 5 * time.Second
	// wrongSkew is the least that is worth telling the user. Time nodes refuse each other's slots from there on.
	wrongSkew = 30 * time.Second
	// clockCheckPause is how long a comparison of the clocks is good for.
	clockCheckPause = time.Minute
	// clockWait is how long peers get to tell their time.
	clockWait = 2 * time.Second
	// maxClockPeers bounds the peers that are asked, besides the time nodes.
	maxClockPeers = 8
)

// methodClock asks for a node's own clock, in milliseconds since 1970.
var methodClock = Method[None, uint64]{
	Name: "clock", MaxRequest: 1, MaxReply: 16, Timeout: 5 * time.Second,
	PerPeer: 2, Total: 256, PerSecond: 10,
}

func (h *Host) serveClock() {
	Handle(h, methodClock, func(context.Context, ledger.Identity, None) (uint64, error) {
		return uint64(max(time.Now().UnixMilli(), 0)), nil
	})
}

// A Skew is how far this machine's clock is from the network's. It rests on the peers' word, so no audit goes by it.
// The zero value is a clock that is right.
type Skew struct {
	// AheadMS is negative if this machine's clock is behind.
	AheadMS int64 `json:"ahead_ms"`
	// Confirmed says that the ledger's time nodes agree with the other peers, by their own word or by a slot's date.
	Confirmed bool `json:"confirmed"`
}

// Ahead returns AheadMS as a duration.
func (s Skew) Ahead() time.Duration { return time.Duration(s.AheadMS) * time.Millisecond }

// Wrong reports whether the clock is so far out that the user should set it.
func (s Skew) Wrong() bool { return s.Ahead().Abs() >= wrongSkew }

// Correct turns a reading of this machine's clock into the network's time. An earlier time makes an old head look
// current, and a later one makes a current head look old, so only a skew that the time nodes confirm is applied.
func (s Skew) Correct(local time.Time) time.Time {
	if !s.Confirmed {
		return local
	}
	return local.Add(-s.Ahead())
}

// String says, for example, "50min ahead of the network's".
func (s Skew) String() string {
	side := "ahead of"
	if s.AheadMS < 0 {
		side = "behind"
	}
	size := s.Ahead().Abs()
	if size >= 10*time.Minute {
		size = size.Round(time.Minute)
	}
	return fmt.Sprintf("%s %s the network's", units.Duration(size), side)
}

// A comparison is one round of asking peers for their time.
type comparison struct {
	skew  Skew
	at    time.Time
	asked int // the number of peers
}

// clockState holds a host's last comparison.
type clockState struct {
	mu         sync.Mutex // guards comparison
	comparison comparison
}

// last returns the last comparison. Setting the clock or suspending the machine voids it.
func (c *clockState) last() comparison {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	elapsed := now.Sub(c.comparison.at)
	elapsedByWallClock := now.Round(0).Sub(c.comparison.at)
	if (elapsedByWallClock - elapsed).Abs() >= MinSkew {
		return comparison{}
	}
	return c.comparison
}

func (c *clockState) set(made comparison) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.comparison = made
}

// Skew returns what CheckClock found last.
func (h *Host) Skew() Skew { return h.clock.last().skew }

// Now returns the network's time: this machine's clock, corrected by what CheckClock found last.
func (h *Host) Now() time.Time { return h.Skew().Correct(time.Now()) }

// CheckClock compares this machine's clock with those of the connected peers. It asks them at most once a minute,
// unless more have connected. timeNodes are the members of the ledger and sealed is the newest slot's date, both from
// a verified head. sealed is zero if there is none.
func (h *Host) CheckClock(ctx context.Context, timeNodes []ledger.Identity, sealed time.Time) Skew {
	last, peers := h.clock.last(), h.clockPeers(timeNodes)
	upToDate := time.Since(last.at) < clockCheckPause && len(peers) <= last.asked
	if upToDate || len(peers) == 0 {
		return last.skew
	}
	leads := make([]time.Duration, len(peers))
	errs := parallel.Try(len(peers), len(peers), func(i int) (err error) {
		leads[i], err = h.leadOver(ctx, peers[i])
		return err
	})
	if ctx.Err() != nil {
		return last.skew
	}
	var overAll, overTimeNodes []time.Duration
	for i, peer := range peers {
		if errs[i] != nil {
			continue
		}
		overAll = append(overAll, leads[i])
		if slices.Contains(timeNodes, peer) {
			overTimeNodes = append(overTimeNodes, leads[i])
		}
	}
	// A time node's own clock is one of the network's.
	if slices.Contains(timeNodes, h.id) {
		overAll = append(overAll, 0)
	}
	skew := agreedSkew(overAll, overTimeNodes)
	// By signing a date in this machine's future, the time nodes have said that its clock is behind.
	if skew.AheadMS < 0 && time.Until(sealed) >= wrongSkew {
		skew.Confirmed = true
	}
	h.clock.set(comparison{skew: skew, at: time.Now(), asked: len(peers)})
	return skew
}

// clockPeers returns the connected time nodes, and a few other peers.
func (h *Host) clockPeers(timeNodes []ledger.Identity) []ledger.Identity {
	var members, others []ledger.Identity
	for _, peer := range h.Peers() {
		if slices.Contains(timeNodes, peer.ID) {
			members = append(members, peer.ID)
		} else if len(others) < maxClockPeers {
			others = append(others, peer.ID)
		}
	}
	return append(members, others...)
}

// leadOver returns how far this machine's clock is ahead of a node's at least, or behind it if negative.
// The node read its clock at some moment during the request, so a slow link never looks like a wrong clock.
func (h *Host) leadOver(ctx context.Context, node ledger.Identity) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, clockWait)
	defer cancel()
	asked := time.Now()
	millis, err := Call(ctx, h, node, methodClock, None{})
	if err != nil {
		return 0, err
	}
	theirs := time.UnixMilli(int64(min(millis, math.MaxInt64)))
	return nearestZero(asked.Sub(theirs), time.Since(theirs)), nil
}

// agreedSkew returns the skew that most of all peers support, and most of the time nodes among them too.
func agreedSkew(overAll, overTimeNodes []time.Duration) Skew {
	lead := majorityLead(overAll)
	confirmed := len(overTimeNodes) > 0
	if confirmed {
		lead = nearestZero(lead, majorityLead(overTimeNodes))
	}
	if lead.Abs() < MinSkew {
		return Skew{}
	}
	return Skew{AheadMS: lead.Milliseconds(), Confirmed: confirmed}
}

// majorityLead returns the largest lead or lag that more than half of leads reach.
func majorityLead(leads []time.Duration) time.Duration {
	if len(leads) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(leads))
	return nearestZero(sorted[(len(sorted)-1)/2], sorted[len(sorted)/2])
}

// nearestZero returns the duration between a and b that is nearest to zero.
func nearestZero(a, b time.Duration) time.Duration {
	low, high := min(a, b), max(a, b)
	return max(low, min(high, 0))
}
