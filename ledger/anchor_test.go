package ledger_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

func TestBrokenAnchors(t *testing.T) {
	c := upgraded().Fork()
	older := c.Slots[6].Outline.Updates[0][0].Terms.Anchor
	for name, test := range map[string]struct {
		change func(first, second *ledger.Anchor)
		want   error
	}{
		"valid":               {func(_, _ *ledger.Anchor) {}, nil},
		"none":                {func(a, b *ledger.Anchor) { *a, *b = ledger.Anchor{}, ledger.Anchor{} }, nil},
		"an older history":    {func(a, b *ledger.Anchor) { a.Volume, b.Volume = older.Volume, older.Volume }, ledger.RuleAnchor},
		"no history":          {func(a, b *ledger.Anchor) { a.Volume, b.Volume = tree.Hash{}, tree.Hash{} }, ledger.RuleAnchor},
		"other labels":        {func(_, b *ledger.Anchor) { b.Index = older.Index }, ledger.RuleAnchor},
		"no labels":           {func(_, b *ledger.Anchor) { b.Index = tree.Hash{} }, ledger.RuleAnchor},
		"two histories":       {func(_, b *ledger.Anchor) { b.Volume = older.Volume }, ledger.RuleUpdate},
		"only the first":      {func(_, b *ledger.Anchor) { *b = ledger.Anchor{} }, ledger.RuleUpdate},
		"only the second":     {func(a, _ *ledger.Anchor) { *a = ledger.Anchor{} }, ledger.RuleUpdate},
		"only half of second": {func(a, b *ledger.Anchor) { *a, b.Volume = ledger.Anchor{}, tree.Hash{} }, ledger.RuleUpdate},
	} {
		update := c.Update("v", 100, holdings{"a": extents("a", 3), "b": extents("b", 2)})
		test.change(&update[0].Terms.Anchor, &update[1].Terms.Anchor)
		c.Sign(update)
		if _, err := c.State.CheckUpdate(update); !errors.Is(err, test.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestATrueAnchorWaitsForTheUpgrade(t *testing.T) {
	c := storedOn(sim.NewFormat1Genesis())
	update, before := c.Update("v", 100, holdings{"a": extents("a", 5)}), c.State.Volume(sim.Volume("v")).State
	update[0].Terms.Anchor = ledger.Anchor{Volume: before.Digest(), Index: ledger.Index{Labels: extents("a", 5)}.Digest()}
	c.Sign(update)
	_, err := c.State.CheckUpdate(update)
	wantRule(t, err, ledger.RuleAnchor)
	c.Amend(7)
	if _, err := c.State.CheckUpdate(update); err != nil {
		t.Error(err)
	}
}

func TestADraftDoesNotInheritAnAnchor(t *testing.T) {
	deal := upgraded().Deal("v", "a")
	if deal.Terms.Anchor == (ledger.Anchor{}) || deal.Draft(deal.Labels).Anchor != (ledger.Anchor{}) {
		t.Error("the draft signs the history of the revision before")
	}
}

// An audit calls CheckWhole with no state to fall back on.
func TestUpdatesThatAreNotWhole(t *testing.T) {
	c := stored()
	network, volume := c.Genesis.ID(), sim.Volume("v")
	whole := c.Update("v", 100, holdings{"a": extents("a", 5), "b": extents("b", 5)})
	each := func(u ledger.Update, change func(*ledger.Terms)) ledger.Update {
		for i := range u {
			change(&u[i].Terms)
		}
		slices.SortFunc(u, func(a, b ledger.Revision) int { return a.Terms.Deal(network).Compare(b.Terms.Deal(network)) })
		return u
	}
	_, err := c.State.CheckUpdate(nil)
	wantRule(t, err, ledger.RuleUpdate)
	for name, test := range map[string]struct {
		change func(ledger.Update) ledger.Update
		want   error
	}{
		"whole":           {func(u ledger.Update) ledger.Update { return u }, nil},
		"empty":           {func(ledger.Update) ledger.Update { return nil }, ledger.RuleUpdate},
		"half":            {func(u ledger.Update) ledger.Update { return u[:1] }, ledger.RuleUpdate},
		"a deal twice":    {func(u ledger.Update) ledger.Update { return ledger.Update{u[0], u[0]} }, ledger.RuleUpdate},
		"out of order":    {func(u ledger.Update) ledger.Update { return ledger.Update{u[1], u[0]} }, ledger.RuleUpdate},
		"two versions":    {func(u ledger.Update) ledger.Update { u[1].Terms.Version.InForce++; return u }, ledger.RuleUpdate},
		"two attempts":    {func(u ledger.Update) ledger.Update { u[1].Terms.Manifest = nil; return u }, ledger.RuleUpdate},
		"another version": {func(u ledger.Update) ledger.Update { return each(u, func(t *ledger.Terms) { t.Version.Number++ }) }, ledger.RuleUpdate},
		"another volume":  {func(u ledger.Update) ledger.Update { return each(u, func(t *ledger.Terms) { t.Volume.Alias[0]++ }) }, ledger.RuleUpdate},
		"too many deals": {func(u ledger.Update) ledger.Update {
			return each(u, func(t *ledger.Terms) { t.Version.InForce = ledger.MaxVolumeDeals + 1 })
		}, ledger.RuleLimit},
		"too many revisions": {func(u ledger.Update) ledger.Update {
			count, opened := 2*ledger.MaxVolumeDeals+1, uint64(0)
			return each(slices.Repeat(u[:1], count), func(t *ledger.Terms) { t.Version.Revised, t.Opened, opened = uint32(count), opened, opened+1 })
		}, ledger.RuleLimit},
	} {
		if err := test.change(slices.Clone(whole)).CheckWhole(network, volume, 2); !errors.Is(err, test.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
