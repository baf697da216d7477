package audit

import (
	"context"
	"slices"
	"time"

	"github.com/storna/storna/ledger"
)

const (
	// stragglerWait is how long other peers get once one has shown a head that leaves no doubt.
	stragglerWait = 2 * time.Second
	// doubtWait is how long they get once one has shown any valid head.
	doubtWait = 15 * time.Second
)

// MayLag reports whether a head is not the one that a clock would expect.
func MayLag(g *ledger.Genesis, head *ledger.Head, now time.Time) bool {
	// The next slot takes a moment to be agreed and signed.
	return now.Sub(head.Time).Abs() > g.Period()*11/10
}

// connect takes the newest head that any peer has, and checks that it extends
// the other peers' heads and the known ones. now may be zero.
func connect(
	ctx context.Context, g *ledger.Genesis, peers []Peer, now time.Time, known ...ledger.Commitment,
) (*verifier, error) {
	inDoubt := func(head *ledger.Head) bool {
		if !now.IsZero() && MayLag(g, head, now) {
			return true
		}
		return slices.ContainsFunc(known, func(c ledger.Commitment) bool { return c.Size > head.Size })
	}
	offers, late, err := gatherHeads(ctx, g, peers, inDoubt)
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(offers, func(a, b offer) int { return b.head.Compare(a.head) })
	var ordered []Peer
	for _, o := range offers {
		ordered = append(ordered, o.peer)
	}
	// The only honest peer may be behind a slow link.
	ordered = append(ordered, late...)

	newest := newVerifier(g, offers[0].head, ordered)
	return hedged(ctx, newest, func(ctx context.Context, v *verifier) (*verifier, error) {
		return v, v.checkHistory(ctx, offers[1:], known)
	})
}

// An offer is a peer's verified head, or why it gave none.
type offer struct {
	peer Peer
	head *ledger.Head
	err  error
}

func askForHead(ctx context.Context, g *ledger.Genesis, peer Peer) offer {
	tip, err := peer.Tip(ctx)
	if err != nil {
		return offer{peer: peer, err: err}
	}
	head, err := g.VerifyTip(tip)
	return offer{peer: peer, head: head, err: err}
}

// gatherHeads returns the valid heads, and the peers that it stopped waiting for.
func gatherHeads(
	ctx context.Context, g *ledger.Genesis, peers []Peer, inDoubt func(*ledger.Head) bool,
) (offers []offer, late []Peer, err error) {
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	replies := make(chan offer, len(peers))
	for _, peer := range peers {
		go func() { replies <- askForHead(asking, g, peer) }()
	}
	var failures []error
	for range peers {
		o := <-replies
		switch {
		case o.err == nil:
			offers = append(offers, o)
			wait := stragglerWait
			if inDoubt(o.head) {
				wait = doubtWait
			}
			timer := time.AfterFunc(wait, cancel)
			defer timer.Stop()
		case asking.Err() != nil && ctx.Err() == nil:
			late = append(late, latePeer{o.peer})
		default:
			failures = append(failures, o.err)
		}
	}
	if len(offers) == 0 {
		return nil, nil, worst(failures)
	}
	return offers, late, nil
}

// A latePeer showed no head in time. It may be behind a slow link, or gone.
type latePeer struct{ Peer }

// unlessGone returns a context that ends after wait, unless the peer shows a head by then.
func (p latePeer) unlessGone(ctx context.Context, wait time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	gone := time.AfterFunc(wait, cancel)
	go func() {
		if _, err := p.Tip(ctx); err == nil {
			gone.Stop()
		}
	}()
	return ctx, func() {
		gone.Stop()
		cancel()
	}
}

// checkHistory holds the head to its handovers, to the other peers' heads, and to those that were seen before.
func (v *verifier) checkHistory(ctx context.Context, others []offer, known []ledger.Commitment) error {
	if err := v.openHandovers(ctx, 0); err != nil {
		return err
	}
	for _, other := range others {
		// Replaced time nodes can sign anything, so their heads prove nothing.
		if len(other.head.Tip.Rosters) < len(v.head.Tip.Rosters) {
			continue
		}
		ok, err := v.extends(ctx, other.head.Commitment)
		if err != nil {
			return err
		}
		if !ok {
			return &ledger.Conflict{One: v.head.Tip, Other: other.head.Tip}
		}
	}
	for _, earlier := range known {
		if earlier.Size > v.head.Size {
			return ErrBehind
		}
		if err := v.mustExtend(ctx, earlier); err != nil {
			return err
		}
	}
	return nil
}

// extends reports whether an earlier head is a prefix of this one.
func (v *verifier) extends(ctx context.Context, earlier ledger.Commitment) (bool, error) {
	if earlier.Size == 0 {
		return true, nil
	}
	if earlier.Size >= v.head.Size {
		return earlier == v.head.Commitment, nil
	}
	// The earlier head's own last slot is opened for its epoch.
	if err := v.openAll(ctx, headersOf(earlier.Size-1, earlier.Size)); err != nil {
		return false, err
	}
	return v.slots[earlier.Size].before == earlier.Root, nil
}

func (v *verifier) mustExtend(ctx context.Context, earlier ledger.Commitment) error {
	ok, err := v.extends(ctx, earlier)
	if err != nil {
		return err
	}
	if !ok {
		return ledger.RuleHistory.Errorf("this ledger does not continue the first %d slots as they were seen earlier",
			earlier.Size)
	}
	return nil
}
