package storagenode

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
)

// fullDeal is the load of a deal in which every challenged chunk is another.
const fullDeal = 64 + proofReads

func newRoom(period time.Duration, deals int) (*room, *sim.Chain) {
	g := sim.NewGenesis()
	g.PeriodMS = uint64(period.Milliseconds())
	c := sim.New(g)
	var updates []ledger.Update
	for i := range deals {
		updates = append(updates, c.Update(fmt.Sprint("held", i), 999, map[string]ledger.Labels{"a": sim.Extent("x", 64)}))
	}
	c.Admit(updates...)
	return &room{genesis: g, id: sim.ID("a"), maxDeals: 100, promises: map[ledger.DealID]promise{}}, c
}

// burst asks for many deals at once, and returns how many were signed.
func burst(r *room, c *sim.Chain) (signed int) {
	var group sync.WaitGroup
	for i := range 200 {
		deal := &ledger.Deal{ID: ledger.DealID{byte(i)}, Labels: sim.Extent("x", 64)}
		deal.Terms = ledger.Terms{Volume: sim.Volume(fmt.Sprint(i)), Version: ledger.Version{Number: 1}, AdmitBy: c.State.Size()}
		group.Go(func() { _ = r.check(c.State, deal, true) })
	}
	group.Wait()
	return len(r.promises)
}

func TestABurstTakesOnlyTheRoomThatIsLeft(t *testing.T) {
	for name, c := range map[string]struct {
		period, took time.Duration
		trusting     bool
		want         int
	}{
		"a slow disk":         {time.Minute, 10 * time.Second, false, 4},
		"a full round":        {time.Minute, 29 * time.Second, false, 0},
		"nothing measured":    {time.Minute, 0, true, int(30*time.Second/(fullDeal*hardDiskRead)) - 2},
		"chunks in the cache": {time.Minute, 72 * time.Millisecond, false, int((30*time.Second - 72*time.Millisecond) / (fullDeal * hardDiskRead))},
		"max_deals set":       {time.Minute, 72 * time.Millisecond, true, 98},
		"a test network":      {time.Second, time.Second, false, 98},
	} {
		r, chain := newRoom(c.period, 2)
		if r.trusting = c.trusting; c.took > 0 {
			r.measured(timing{c.took, 2 * fullDeal}, false)
		}
		if signed := burst(r, chain); signed != c.want {
			t.Errorf("%s: %d deals signed, not %d", name, signed, c.want)
		}
	}
}

func TestOnlyALastingSlownessClosesTheNode(t *testing.T) {
	r, c := newRoom(time.Minute, 2)
	quick, slow := timing{time.Second, 2 * fullDeal}, timing{50 * time.Second, 2 * fullDeal}
	for i, step := range []struct {
		timing
		cutOff, open bool
	}{
		{quick, false, true}, {slow, false, true}, {quick, false, true}, {quick, false, true},
		// The head came late, three times over.
		{timing{20 * time.Second, 1}, true, true}, {timing{20 * time.Second, 1}, true, true}, {timing{20 * time.Second, 1}, true, true},
		{slow, false, true}, {timing{time.Minute, 0}, true, false},
		{slow, false, false}, {quick, false, false}, {quick, false, false}, {quick, false, true},
	} {
		if r.measured(step.timing, step.cutOff); r.forAny(c.State, ledger.Identity{}) != step.open {
			t.Fatalf("after round %d, open is not %t", i, step.open)
		}
	}
}

func TestANodeWithoutRoomStillUpdatesItsDeals(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 1)
	b.chain.Admit(b.update(labels))
	n, other := b.swept(), b.chain.Update("w", 9999, map[string]ledger.Labels{"a": labels})
	b.want("the chunks", b.upload(n, sim.Extent("x", 2)), nil)
	b.access.Shelf.Volume = sim.Volume("w")
	b.want("the other volume's", b.upload(n, labels), nil)

	state := n.config.Replica.Position().State
	(&round{node: n, state: state}).answerAll(t.Context(), dealsOf(state, n.id))
	if got := n.room.timings; len(got) != 1 || got[0].load != 1+proofReads || got[0].took <= 0 || n.Status().Saturated {
		t.Fatalf("a round gave %+v", got)
	}
	for range 2 {
		n.room.measured(timing{n.genesis.Period(), 1 + proofReads}, false)
	}
	_, err := n.offer(t.Context(), sim.ID("client"), sim.ID("owner"))
	b.want("an offer", err, p2p.Full)
	b.want("a new deal", b.sign(n, other), p2p.Full)
	b.want("a renewal", b.sign(n, b.update(labels)), nil)
	b.want("an update", b.sign(n, b.update(sim.Extent("x", 2))), nil)
	if !n.Status().Saturated {
		t.Error("the status does not show it")
	}
}

func TestASignedDealKeepsItsRoomForAFewSlots(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 1)
	n, first, second := b.swept(), b.update(labels), b.chain.Update("w", 9999, map[string]ledger.Labels{"a": labels})
	n.room.maxDeals = 1
	b.want("the first", b.sign(n, first), p2p.NotFound) // which takes no room
	b.access.Shelf.Volume = sim.Volume("w")
	b.want("the chunk", b.upload(n, labels), nil)
	b.want("the second", b.sign(n, second), nil)
	b.want("the second again", b.sign(n, second), nil)
	b.want("the first again", b.sign(n, first), p2p.Full)
	must.Get(n.offer(t.Context(), sim.ID("client"), sim.ID("owner")))
	_, err := n.offer(t.Context(), sim.ID("stranger"), sim.ID("stranger"))
	b.want("another owner", err, p2p.Full)
	for _, open := range []bool{false, true} {
		b.chain.Run(promiseSlots)
		if n.room.forAny(b.chain.State, ledger.Identity{}) != open {
			t.Errorf("in slot %d, open is not %t", b.chain.State.Size(), open)
		}
	}
}
