package audit

import (
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

func TestAnAnchorIsTheOneThatTheLedgerAdmits(t *testing.T) {
	empty := sim.New(sim.NewGenesis())
	for _, c := range []*sim.Chain{empty, foundedTale().Chain, upgradedTale().Chain, unanchoredTale().Chain} {
		reader := must.Get(NewReader(t.Context(), c.Genesis, []Peer{c}))
		for _, id := range []ledger.VolumeID{sim.Volume("v"), sim.Volume("other"), sim.Volume("unknown")} {
			state := c.State.Volume(id).State
			if version, anchor, err := reader.Anchor(t.Context(), id); err != nil || version != state.Version || anchor != state.Digest() {
				t.Errorf("version %d of %d: %v", version, state.Version, err)
			}
		}
	}
	c, receipt := singleOn(sim.NewFormat1Genesis())
	if _, anchor, err := (tale{c, receipt}).anchor(c); err != nil || anchor != (tree.Hash{}) {
		t.Errorf("under format 1: %v, %v", anchor, err)
	}
}

func TestAReaderRefusesAFalseState(t *testing.T) {
	l := foundedTale()
	for name, test := range map[string]struct {
		volume string
		edit   func(*chronicle.Proven)
	}{
		"a volume denied":  {"v", func(p *chronicle.Proven) { p.State = ledger.VolumeState{} }},
		"an older version": {"v", func(p *chronicle.Proven) { p.State.Version-- }},
		// The trie shows none, which says nothing of the other fields. An owner would sign them.
		"deals with no version": {"unknown", func(p *chronicle.Proven) { p.State.Deals = make([]ledger.Holding, 1) }},
	} {
		reader := must.Get(NewReader(t.Context(), l.Genesis, []Peer{retelling(l.Chain, chronicle.TopicState, test.edit)}))
		_, err := reader.Volume(t.Context(), sim.Volume(test.volume), nil)
		wantRefusal(t, name, err, ledger.RuleVolumes)
		_, _, err = reader.Anchor(t.Context(), sim.Volume(test.volume))
		wantRefusal(t, name, err, ledger.RuleVolumes)
	}
}

// Under format 1 a peer can hide either, and only another peer shows it.
func TestOnePeerCannotHideAVolumeOrItsLastUpdate(t *testing.T) {
	l := foundedTale().fork()
	l.Admit(stating(l.Chain, twoOfThree, shares("b")))
	for name, peer := range map[string]liar{
		"the volume":      {Chain: l.Chain, claim: func(ledger.Claim) ledger.Claim { return nil }},
		"its last update": {Chain: l.Chain, claim: editDeal("b", func(d *ledger.DealClaim) { d.Revisions = d.Revisions[:1] })},
	} {
		_, err := must.Get(NewReader(t.Context(), l.Genesis, []Peer{peer})).Volume(t.Context(), l.receipt.Volume, nil)
		wantRefusal(t, name, err, ledger.RuleClaim)
	}
	asked := 0
	counted := liar{Chain: l.Chain, request: func(*ledger.ClaimRequest) { asked++ }}
	volume := must.Get(must.Get(NewReader(t.Context(), l.Genesis, []Peer{counted, counted})).Volume(t.Context(), l.receipt.Volume, nil))
	if volume.Version() != 5 || len(volume.Deals) != 3 || asked != 1 {
		t.Errorf("version %d with %d deals, from %d peers", volume.Version(), len(volume.Deals), asked)
	}
}

// Nothing in a lookup shows a deal that ended before the newest version, and without it a receipt would start after a gap.
func TestOnePeerCannotHideAnEndedDeal(t *testing.T) {
	for _, format := range []uint64{ledger.Format, ledger.NewestFormat} {
		c := ledgerOf(format)
		c.Admit(c.Update("v", 2, shares("a")))
		c.Run(5)
		c.Admit(c.Update("v", 9999, shares("b")))
		c.Run(1)
		l, hiding := tale{c, c.Receipt("v")}, liar{Chain: c, claim: without("a")}
		ended, err := readerOver(l, hiding, hiding, hiding, c).Ended(t.Context(), l.receipt.Volume, l.receipt.Deals)
		if err != nil || len(ended) != 1 || ended[0].Terms.Provider != sim.ID("a") {
			t.Errorf("format %d: %d ended deals, %v", format, len(ended), err)
		}
		if _, err := readerOver(l, hiding).Ended(t.Context(), l.receipt.Volume, nil); c.Head().Tallied() {
			wantRule(t, err, ledger.RuleClaim)
		}
	}
}

// No entry shows yet what the last slot admitted, so under format 1 only another peer's claim can.
func TestOneHonestPeerShowsTheLastSlotsUpdate(t *testing.T) {
	c, receipt := codedOn(sim.NewFormat1Genesis(), twoOfThree, 99)
	c.Run(5)
	c.Admit(c.Update("v", 0, holdings{"a": nil, "b": nil, "c": nil}))
	hiding := liar{Chain: c, request: func(r *ledger.ClaimRequest) { r.Size-- }}
	reader := readerOver(tale{c, receipt}, hiding, hiding, c)
	volume := must.Get(reader.Volume(t.Context(), receipt.Volume, nil))
	if volume.Version() != 2 || len(volume.Deals) != 0 {
		t.Errorf("%+v", volume)
	}
}
