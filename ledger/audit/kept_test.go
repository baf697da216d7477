package audit

import (
	"cmp"
	"slices"
	"sync"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

func mandated() ledger.Custody {
	return ledger.Custody{Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 200, Grace: 2}}}
}

// keptTale has a and b hold v up to slot 100. Node a misses slots 1 and 2, and a keeper renews b's deal in slot 3.
var keptTale = sync.OnceValue(func() tale {
	c := sim.New(sim.NewGenesis())
	c.Quorum = twoOfTwo
	c.Admit(c.Entrust(c.Update("v", 100, shares("a", "b")), mandated()))
	receipt := c.Receipt("v")
	c.Run(2, "a")
	c.Admit(c.Kept("keeper", "v", 101, shares("b")))
	return tale{c, receipt}
})

// impose has the time nodes admit any anchored update, and commit to the state that follows. No node answers.
func impose(c *sim.Chain, update ledger.Update) {
	id, deals, indexes := update[0].Terms.Volume, slices.Clone(c.State.Deals()), make([]tree.Hash, len(update))
	for i := range update {
		deal := &ledger.Deal{ID: update[i].Terms.Deal(c.Genesis.ID()), Terms: update[i].Terms}
		old := cmp.Or(c.State.Deal(deal.ID), &ledger.Deal{})
		deal.Labels, indexes[i] = must.Get(old.Index().Apply(deal.Terms.Scheme, deal.Terms.Labels)).Labels, deal.Terms.Anchor.Index
		deals = append(slices.DeleteFunc(deals, func(d *ledger.Deal) bool { return d == old }), deal)
	}
	history, _ := c.State.Volume(id).Next(c.State.Size(), update, indexes)
	slot := c.State.Seal(c.Contents("a", "b"))
	slot.Outline.Updates, slot.Outline.Header.Volumes = []ledger.Update{update}, rootWith(history.State)
	slot.Commit()
	slices.SortFunc(deals, func(a, b *ledger.Deal) int { return a.ID.Compare(b.ID) })
	after := ledger.RestoreState(c.Genesis, c.State.Frontier(), c.State.Last(), nil, deals, map[ledger.VolumeID]uint64{id: history.State.Version})
	c.PushAs(slot, after.WithHistory(nil, map[ledger.VolumeID]ledger.VolumeHistory{id: history}))
}

func TestTimeNodesAndAKeeperCannotMakeUpAHistory(t *testing.T) {
	base := keptTale().fork()
	kept := func(next holdings) ledger.Update { return base.Kept("keeper", "v", 101, next) }
	renewal, move := kept(shares("a")), kept(holdings{"a": nil, "c": sim.Extent("a", 1)})
	for name, test := range map[string]struct {
		update ledger.Update
		want   error
	}{
		"a renewal":               {renewal, nil},
		"a move":                  {move, nil},
		"a stranger":              {base.Kept("other", "v", 101, shares("a")), ledger.RuleSignatures},
		"other labels":            {kept(holdings{"a": sim.Extent("their own", 1)}), ledger.RuleSafe},
		"another quorum":          {base.Revised(renewal, "", func(t *ledger.Terms) { t.Manifest = twoOfThree.PlainHeader([16]byte{}) }), ledger.RuleSafe},
		"one share twice":         {kept(holdings{"a": nil, "c": sim.Extent("b", 1)}), ledger.RuleSafe},
		"a move for no cause":     {base.Revised(move, "a", func(t *ledger.Terms) { t.Cause = ledger.Cause{} }), ledger.RuleSafe},
		"two shares on one node":  {base.Revised(move, "c", func(t *ledger.Terms) { t.Provider = sim.ID("b") }), ledger.RuleUpdate},
		"another history":         {base.Revised(renewal, "", func(t *ledger.Terms) { t.Anchor.Volume[0]++ }), ledger.RuleAnchor},
		"admitted too late":       {base.Revised(renewal, "", func(t *ledger.Terms) { t.AdmitBy = 3 }), ledger.RuleTerm},
		"a term that is over":     {base.Revised(move, "c", func(t *ledger.Terms) { t.End = 4 }), ledger.RuleTerm},
		"a revision skipped":      {base.Revised(renewal, "", func(t *ledger.Terms) { t.Number++ }), ledger.RuleChain},
		"another revision before": {base.Revised(renewal, "", func(t *ledger.Terms) { t.Previous[0]++ }), ledger.RuleChain},
		"opened at number 1":      {base.Revised(move, "c", func(t *ledger.Terms) { t.Number++ }), ledger.RuleChain},
		"opened off the genesis":  {base.Revised(move, "c", func(t *ledger.Terms) { t.Previous[0]++ }), ledger.RuleChain},
		"an older deal's ID":      {base.Revised(move, "c", func(t *ledger.Terms) { t.Opened-- }), ledger.RuleChain},
		"opened closed":           {kept(holdings{"a": sim.Extent("a", 1), "c": nil}), ledger.RuleChain},
	} {
		l := base.fork()
		impose(l.Chain, test.update)
		_, _, err := l.anchor(l)
		wantRefusal(t, name, err, test.want)
	}
}

func TestAKeeperCannotActLateEvenWithTheTimeNodes(t *testing.T) {
	for name, test := range map[string]struct {
		idle  int
		until uint64
		want  error
	}{
		"in the last slot of both": {0, 5, nil},
		"after the mandate":        {0, 4, ledger.RuleSafe},
		"after the term":           {1, 6, ledger.RuleTerm},
	} {
		l, custody := keptTale().fork(), mandated()
		custody.Mandates[0].Until = test.until
		l.Admit(l.Revised(l.Entrust(l.Update("v", 100, shares("a", "b")), custody), "a", func(t *ledger.Terms) { t.End = 5 }))
		update := l.Kept("keeper", "v", 100, shares("a"))
		l.Run(test.idle, "a", "b")
		impose(l.Chain, update)
		_, _, err := l.anchor(l)
		wantRefusal(t, name, err, test.want)
	}
}

// The time nodes give the owner a receipt for a put that dismisses the keeper, and go on as if there were none.
func TestAKeeperCannotOutrunAReceipt(t *testing.T) {
	honest, l := keptTale().fork(), keptTale().fork()
	honest.Admit(honest.Update("v", 100, holdings{"a": sim.Extent("put", 1)}))
	dismissed := honest.Receipt("v")
	dismissed.Head = l.State.Commitment()
	dismissed.Sign(sim.Key("owner"))
	l.Admit(l.Kept("keeper", "v", 100, shares("a")))
	between := l.Receipt("v")
	l.Admit(l.Kept("keeper", "v", 100, shares("a")))
	for receipt, want := range map[*ledger.Receipt]error{l.receipt: nil, between: nil, dismissed: ledger.RuleReceipt} {
		_, err := tale{l.Chain, receipt}.audit(l, samples(1))
		wantRefusal(t, "an audit", err, want)
		_, _, err = must.Get(NewReader(t.Context(), l.Genesis, []Peer{l})).Anchor(t.Context(), receipt.Volume, receipt.Deals...)
		wantRefusal(t, "an anchor", err, want)
	}
}

func TestAKeepersAnchorVouchesForNothing(t *testing.T) {
	l := keptTale().fork()
	before := l.State.Volume(l.receipt.Volume)
	l.Admit(l.Kept("keeper", "v", 101, shares("a")))
	page := findingOf[[]chronicle.Admitted](l.Chain, chronicle.Inquiry{Topic: chronicle.TopicUpdates, Volume: l.receipt.Volume, Span: ledger.Span{From: 4}})
	newest := chronicle.Newest{Before: before.State, Admitted: page[0]}
	for i, deal := range before.State.Deals {
		if deal.Revision == 1 {
			newest.Peaks = append(newest.Peaks, before.Reigns[i].Root())
		}
	}
	_, _, err := l.anchor(serving(l.Chain, chronicle.TopicNewest, codec.Encode(newest)))
	wantRule(t, err, ledger.RuleAnchor)
	_, _, err = l.anchor(retelling(l.Chain, chronicle.TopicUpdates, func(page *[]chronicle.Admitted) { *page = (*page)[1:] }))
	wantRule(t, err, ledger.RuleUpdate)
}

// Time nodes can say that a state has no anchors.
func TestAReplayHoldsAKeeperToItsMandateToo(t *testing.T) {
	l := keptTale().fork()
	impose(l.Chain, l.Kept("keeper", "v", 201, shares("a")))
	state := l.State.Volume(l.receipt.Volume).State
	state.Anchored = false
	wantRule(t, newVerifier(l.Genesis, l.Head(), []Peer{l}).vouch(t.Context(), l.receipt.Volume, &state, 99), ledger.RuleSafe)
}

func TestAPeerCannotPassOffAnOlderUpdateAsTheOwnersLast(t *testing.T) {
	l := keptTale().fork()
	older := findingOf[chronicle.Newest](l.Chain, chronicle.Inquiry{Topic: chronicle.TopicNewest, Volume: l.receipt.Volume})
	l.Admit(l.Update("v", 100, shares("a")))
	liar := serving(l.Chain, chronicle.TopicNewest, codec.Encode(older))
	_, _, err := l.anchor(liar)
	wantRule(t, err, ledger.RuleAnchor)
	_, _, err = must.Get(NewReader(t.Context(), l.Genesis, []Peer{liar, l})).Anchor(t.Context(), l.receipt.Volume)
	wantRefusal(t, "with an honest peer too", err, nil)
}
