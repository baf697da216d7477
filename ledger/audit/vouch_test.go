package audit

import (
	"fmt"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

var twoOfTwo = quorum.Quorum{Nodes: 2, Needed: 2}

// twiceRevised has nodes a and b hold v, and a's deal revised once after its opening.
func twiceRevised(unanchored bool) tale {
	c := sim.New(sim.NewGenesis())
	c.Unanchored = unanchored
	c.Admit(stating(c, twoOfTwo, shares("a", "b")))
	receipt := c.Receipt("v")
	c.Admit(stating(c, twoOfTwo, holdings{"a": sim.Extent("second", 1)}))
	return tale{c, receipt}
}

// enforce has the time nodes admit any revision of a's deal, and carry on as if it were valid.
// The entries, tallies and states from then on all agree with it.
func enforce(c *sim.Chain, update ledger.Update) {
	terms, old, number := update[0].Terms, c.Deal("v", "a"), c.State.Size()
	index := must.Get(old.Index().Apply(terms.Scheme, terms.Labels))
	deals := slices.Clone(c.State.Deals())
	deals[slices.Index(deals, old)] = &ledger.Deal{ID: old.ID, Terms: terms, CID: update[0].CID(), Admitted: number, Labels: index.Labels}
	history, _ := c.State.Volume(terms.Volume).Next(number, update, []tree.Hash{index.Digest()})
	slot := c.State.Seal(c.Contents())
	slot.Outline.Updates, slot.Outline.Header.Volumes = []ledger.Update{update}, rootWith(history.State)
	slot.Commit()
	after := ledger.RestoreState(c.Genesis, c.State.Frontier(), c.State.Last(), nil, deals, map[ledger.VolumeID]uint64{terms.Volume: terms.Version.Number})
	c.PushAs(slot, after.WithHistory(nil, map[ledger.VolumeID]ledger.VolumeHistory{terms.Volume: history}))
	c.Run(1)
}

func wantUnvouched(t *testing.T, name string, l tale, peer Peer, want error) {
	t.Helper()
	_, err := l.audit(peer)
	wantRefusal(t, name+", in an audit", err, want)
	_, _, err = l.anchor(peer)
	wantRefusal(t, name+", for an anchor", err, want)
}

func TestTimeNodesCannotCommitToAHistoryOfTheirOwn(t *testing.T) {
	// The simulated nodes answer under sim.TagKey, so that is the time nodes' own here.
	ownersKey := por.NewSecretKey([32]byte{1}).Public().Bytes()
	for _, unanchored := range []bool{false, true} {
		base := twiceRevised(unanchored)
		draft := func(q quorum.Quorum, extent string) ledger.Update {
			return stating(base.Chain, q, holdings{"a": sim.Extent(extent, 1)})
		}
		rekeyed := draft(twoOfTwo, "third")
		rekeyed[0].Terms.Key = ownersKey
		base.Sign(rekeyed)
		for name, test := range map[string]struct{ signed, enforced ledger.Update }{
			"other labels":               {draft(twoOfTwo, "third"), draft(twoOfTwo, "their own")},
			"an older revision's labels": {draft(twoOfTwo, "third"), draft(twoOfTwo, "a")},
			"another key":                {rekeyed, draft(twoOfTwo, "third")},
			"another lineup":             {draft(twoOfTwo, "third"), draft(quorum.Quorum{Nodes: 2, Needed: 1}, "third")},
		} {
			name, l := fmt.Sprintf("%s, unanchored %t", name, unanchored), base.fork()
			test.enforced[0].OwnerSignature = test.signed[0].OwnerSignature
			enforce(l.Chain, test.enforced)
			if report := must.Get(l.audit(l, quickly)); report.Verdict != Pass {
				t.Fatalf("%s: the forgery is not consistent: %+v", name, report)
			}
			// They can show the update that they enforced, or the one that the owner signed.
			wantUnvouched(t, name, l, l, ledger.RuleSignatures)
			peer := retelling(l.Chain, chronicle.TopicNewest, func(n *chronicle.Newest) { n.Admitted.Update = test.signed })
			if unanchored {
				peer = retelling(l.Chain, chronicle.TopicUpdates, func(page *[]chronicle.Admitted) { (*page)[2].Update = test.signed })
			}
			wantUnvouched(t, name, l, peer, ledger.RulePath)
		}
	}
}

func TestASignedUpdateVouchesOnlyWithinItsTerms(t *testing.T) {
	for _, unanchored := range []bool{false, true} {
		base := twiceRevised(unanchored)
		for name, test := range map[string]struct {
			change func(*ledger.Terms)
			want   error
		}{
			"just in time":       {func(t *ledger.Terms) { t.AdmitBy = 2 }, nil},
			"admitted too late":  {func(t *ledger.Terms) { t.AdmitBy = 1 }, ledger.RuleTerm},
			"a version skipped":  {func(t *ledger.Terms) { t.Version.Number++ }, ledger.RuleUpdate},
			"a deal is missing":  {func(t *ledger.Terms) { t.Version.InForce++ }, ledger.RuleUpdate},
			"on another history": {func(t *ledger.Terms) { t.Anchor.Volume[0]++ }, ledger.RuleAnchor},
		} {
			l := base.fork()
			update := stating(l.Chain, twoOfTwo, shares("a"))
			test.change(&update[0].Terms)
			l.Sign(update)
			enforce(l.Chain, update)
			_, _, err := l.anchor(l)
			wantRefusal(t, fmt.Sprintf("%s, unanchored %t", name, unanchored), err, test.want)
		}
	}
}

// Here the newest update is the owner's, and the time nodes apply it to something else.
func TestTimeNodesCannotRewriteWhatAnAnchorSigns(t *testing.T) {
	base := twiceRevised(false)
	before, update := base.State.Volume(base.receipt.Volume), stating(base.Chain, twoOfTwo, shares("a"))
	base.Admit(update)
	admitted := findingOf[chronicle.Newest](base.Chain, chronicle.Inquiry{Topic: chronicle.TopicNewest, Volume: base.receipt.Volume}).Admitted
	at := slices.IndexFunc(before.State.Deals, func(h ledger.Holding) bool { return h.Revision == 1 })
	reign := ledger.Reign{Until: 1, Index: ledger.Index{Labels: sim.Extent("their own", 1)}.Digest()}.Leaf()
	for name, test := range map[string]struct {
		slot uint64
		edit func(*ledger.VolumeHistory)
		want error
	}{
		"nothing":               {2, func(*ledger.VolumeHistory) {}, nil},
		"the slot before":       {1, func(*ledger.VolumeHistory) {}, ledger.RuleAnchor},
		"another deal's labels": {2, func(h *ledger.VolumeHistory) { h.State.Deals[1-at].Index[0]++ }, ledger.RuleAnchor},
		"an older reign":        {2, func(h *ledger.VolumeHistory) { h.Reigns[at] = tree.Frontier{}.Append(reign, nil) }, ledger.RuleAnchor},
	} {
		l, history := base.fork(), ledger.VolumeHistory{State: before.State, Reigns: slices.Clone(before.Reigns)}
		history.State.Deals = slices.Clone(before.State.Deals)
		test.edit(&history)
		after, _ := history.Next(test.slot, update, []tree.Hash{update[0].Terms.Anchor.Index})
		signState(l.Chain, after.State)
		_, _, err := l.anchor(servingAll(l.Chain, map[chronicle.Topic][]byte{
			chronicle.TopicState:  codec.Encode(chronicle.Proven{State: after.State}),
			chronicle.TopicNewest: codec.Encode(chronicle.Newest{Before: history.State, Peaks: []tree.Hash{history.Reigns[at].Root()}, Admitted: admitted}),
		}))
		wantRefusal(t, name, err, test.want)
	}
}

// A state does not name its volume.
func TestAnotherVolumesHistoryVouchesForNothing(t *testing.T) {
	l, other := foundedTale().fork(), sim.Volume("other")
	state := l.State.Volume(other).State
	newest := findingOf[chronicle.Newest](l.Chain, chronicle.Inquiry{Topic: chronicle.TopicNewest, Volume: other})
	signState(l.Chain, state)
	_, _, err := l.anchor(servingAll(l.Chain, map[chronicle.Topic][]byte{
		chronicle.TopicState: codec.Encode(chronicle.Proven{State: state}), chronicle.TopicNewest: codec.Encode(newest),
	}))
	wantRule(t, err, ledger.RuleUpdate)
}

func TestAPeerCannotCutAHistoryShort(t *testing.T) {
	l := foundedTale()
	for name, test := range map[string]struct {
		edit func(*chronicle.Newest)
		rule ledger.Rule
	}{
		"no update":      {func(n *chronicle.Newest) { n.Admitted.Update = nil }, ledger.RulePath},
		"a slot to come": {func(n *chronicle.Newest) { n.Admitted.Slot = l.State.Size() }, ledger.RuleClaim},
		"no peaks":       {func(n *chronicle.Newest) { n.Peaks = nil }, ledger.RuleAnchor},
	} {
		_, _, err := l.anchor(retelling(l.Chain, chronicle.TopicNewest, test.edit))
		wantRefusal(t, name, err, test.rule)
	}
	l = unanchoredTale()
	asked := 0
	peer := retelling(l.Chain, chronicle.TopicUpdates, func(page *[]chronicle.Admitted) { *page = nil })
	peer.query = func(*ledger.Query) error {
		if asked++; asked > 9 {
			return errSilent
		}
		return nil
	}
	_, _, err := l.anchor(peer)
	wantRefusal(t, "empty pages", err, ledger.RuleClaim)
	_, _, err = l.anchor(retelling(l.Chain, chronicle.TopicUpdates, func(page *[]chronicle.Admitted) { *page = slices.Delete(*page, 1, 2) }))
	wantRefusal(t, "a version left out", err, ledger.RuleUpdate)
}

func TestAHistoryHasNoPeaksToSpare(t *testing.T) {
	l := foundedTale()
	_, _, err := l.anchor(retelling(l.Chain, chronicle.TopicNewest, func(n *chronicle.Newest) { n.Peaks = append(n.Peaks, tree.Hash{1}) }))
	wantRule(t, err, ledger.RuleAnchor)
}

func TestUpdatesThatBreakOffAreAskedForAgain(t *testing.T) {
	l, pages := unanchoredTale(), 0
	peer := retelling(l.Chain, chronicle.TopicUpdates, func(page *[]chronicle.Admitted) { *page, pages = (*page)[:1], pages+1 })
	if version, _, err := l.anchor(peer); err != nil || version != 4 || pages != 4 {
		t.Fatalf("version %d, in %d pages: %v", version, pages, err)
	}
	report, err := l.audit(peer, samples(1), certified)
	if err == nil {
		_, err = Verify(l.Genesis, report.Certificate, l.Now(), options(samples(1)))
	}
	if err != nil {
		t.Error(err)
	}
}

func TestOneSlotCannotAdmitTwoVersions(t *testing.T) {
	l := twiceRevised(false)
	r := replayer{genesis: l.Genesis, volume: l.receipt.Volume, history: l.State.Volume(l.receipt.Volume)}
	update := stating(l.Chain, twoOfTwo, shares("a"))
	wantRefusal(t, "the next slot", r.checkNext(2, update), nil)
	wantRule(t, r.checkNext(1, update), ledger.RuleTerm)
}

func TestAReplayKeepsToItsBudget(t *testing.T) {
	l := twiceRevised(true)
	state := l.State.Volume(l.receipt.Volume).State
	for budget, want := range map[int]error{2: errLongReplay, 3: nil} {
		wantRefusal(t, fmt.Sprint(budget), newVerifier(l.Genesis, l.Head(), []Peer{l}).vouch(t.Context(), l.receipt.Volume, &state, budget), want)
	}
}

func TestAReplayMustReachTheStateUnderTheHead(t *testing.T) {
	l := twiceRevised(true)
	state := l.State.Volume(l.receipt.Volume).State
	state.Lineup.Needed--
	wantRule(t, newVerifier(l.Genesis, l.Head(), []Peer{l}).vouch(t.Context(), l.receipt.Volume, &state, 99), ledger.RuleAnchor)
}

func TestAMakerCannotHideThatTheLastSlotIsAStall(t *testing.T) {
	l := youngTale()
	l.Run(9)
	l.Stall(20)
	file := withoutHeaders(must.Get(l.audit(l, quickly, certified)).Certificate)
	if report := must.Get(Verify(l.Genesis, file, l.Now(), options(quickly, noThresholds))); report.Verdict != Fail {
		t.Errorf("%+v", report)
	}
}
