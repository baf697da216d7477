package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// twoFaced serves the slots of one ledger, and the findings of another.
type twoFaced struct {
	*sim.Chain
	findings *sim.Chain
}

func (p twoFaced) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	if len(query.Inquiry) > 0 {
		return p.findings.Open(ctx, query)
	}
	return p.Chain.Open(ctx, query)
}

// The owner gives a lost node up. Time nodes who date that before the loss would hide it with one false header, and no work.
func TestAnUpdateCannotBeBackdated(t *testing.T) {
	for _, unanchored := range []bool{false, true} {
		g := sim.NewGenesis()
		honest, forged := sim.New(g), sim.New(g)
		honest.Quorum, honest.Unanchored = quorum.Quorum{Nodes: 2, Needed: 2}, unanchored
		first := honest.Update("v", 9999, holdings{"a": sim.Extent("a", 1), "b": sim.Extent("b", 1)})
		honest.Admit(first)
		forged.Admit(first)
		receipt := honest.Receipt("v")
		honest.Run(8, "b")
		honest.Quorum = quorum.Quorum{Nodes: 1, Needed: 1}
		early := forged.Contents("b")
		early.Updates = []ledger.Update{honest.Update("v", 9999, holdings{"b": nil})}
		forged.Push(forged.State.Seal(early))
		forged.Run(8)
		slot := honest.State.Seal(honest.Contents("b"))
		after := must.Get(honest.State.Next(&slot.Outline))
		slot.Outline.Header.Volumes = forged.State.Last().Volumes
		honest.PushAs(slot, after)

		peers := []Peer{twoFaced{honest, forged}}
		_, err := Run(t.Context(), g, receipt, peers, honest.Now(), options())
		wantRule(t, err, ledger.RulePath)
		_, _, err = must.Get(NewReader(t.Context(), g, peers)).Anchor(t.Context(), receipt.Volume)
		wantRule(t, err, ledger.RulePath)
	}
}

// The only node with the newest version is gone. One false header would show the version before, which the other node proves.
func TestAnOutageCannotHideARevision(t *testing.T) {
	honest := sim.New(sim.NewGenesis())
	honest.Admit(stating(honest, quorum.Quorum{Nodes: 2, Needed: 1}, shares("a", "b")))
	l, forged := tale{honest, honest.Receipt("v")}, honest.Fork()
	honest.Admit(stating(honest, quorum.Quorum{Nodes: 2, Needed: 1, Behind: 1}, holdings{"a": sim.Extent("second", 1)}))
	honest.Run(3, "a")
	if report := must.Get(l.audit(l, noThresholds)); report.Verdict != Fail {
		t.Fatalf("the true ledger passes: %+v", report)
	}
	forged.Run(1)
	forged.Run(4, "a")
	slot := honest.State.Seal(honest.Contents("a"))
	entryOf(slot, honest.Deal("v", "a")).Revision, slot.Outline.Header.Volumes = 0, forged.State.Last().Volumes
	slot.Commit()
	honest.PushAs(slot, honest.State)

	peer := twoFaced{honest, forged}
	if report := must.Get(l.audit(peer, quickly, noThresholds)); report.Verdict != Pass {
		t.Fatalf("the forgery is not consistent: %+v", report)
	}
	// In the shorter range the deal proves nothing, so no revision of it is fetched.
	for from := range uint64(3) {
		_, err := l.audit(peer, noThresholds, between(from, 5))
		wantRule(t, err, ledger.RuleEntries)
	}
}

func TestASampleRefutesAnOutageThatWasMadeUp(t *testing.T) {
	l := twiceRevised(false)
	forged := l.Fork()
	l.Run(2)
	forged.Run(2, "b")
	forged.Run(1)
	cheat(l.Chain, 1, func(s *ledger.Slot) {
		deal := l.Deal("v", "b")
		entryOf(s, deal).Tally = entryOf(&forged.Slots[4], deal).Tally
	})
	peer := twoFaced{l.Chain, forged}
	must.Get(l.audit(peer, quickly))
	_, err := l.audit(peer)
	wantRule(t, err, ledger.RuleClaim)
}

func TestAnUpdateCannotRenewADealThatHasRunOut(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Admit(c.Update("v", 3, shares("a")))
	before, update := c.State.Volume(sim.Volume("v")), c.Update("v", 9999, shares("a"))
	for slot, want := range map[uint64]error{3: nil, 4: ledger.RuleTerm} {
		r := replayer{genesis: c.Genesis, volume: sim.Volume("v")}
		wantRefusal(t, fmt.Sprint("in slot ", slot), r.resume(&chronicle.Newest{Before: before.State, Admitted: chronicle.Admitted{Slot: slot, Update: update}}), want)
	}
}

func TestRevisionsNeedPeaksWhateverTheirRootIsSaidToBe(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Admit(c.Update("v", 99, shares("a")))
	before := c.State.Volume(sim.Volume("v")).State
	before.Deals = slices.Clone(before.Deals)
	before.Deals[0].Revision, before.Deals[0].Reigns = 1, tree.Frontier{}.Root()
	update := c.Revised(c.Update("v", 99, shares("b")), "", func(terms *ledger.Terms) { terms.Anchor.Volume = before.Digest() })
	r := replayer{genesis: c.Genesis, volume: sim.Volume("v")}
	if err := r.resume(&chronicle.Newest{Before: before, Admitted: chronicle.Admitted{Slot: 1, Update: update}}); !errors.Is(err, errUnvouched) {
		t.Error(err)
	}
}
