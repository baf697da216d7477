package ledger_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

type holdings = map[string]ledger.Labels

func wantRule(t *testing.T, err error, rule ledger.Rule) {
	t.Helper()
	if !errors.Is(err, rule) {
		t.Fatalf("got %v, want an error that %v", err, rule)
	}
}

func extents(prefix string, n int) (labels ledger.Labels) {
	for i := range n {
		labels = labels.Union(sim.Extent(fmt.Sprint(prefix, i), 2))
	}
	return labels
}

// stored returns a ledger on which nodes a and b hold volume v.
func stored() *sim.Chain { return storedOn(sim.NewGenesis()) }

func storedOn(g *ledger.Genesis) *sim.Chain {
	g.Limits.Ranges = 8
	c := sim.New(g)
	c.Admit(c.Update("v", 100, holdings{"a": extents("a", 4), "b": extents("b", 4)}))
	c.Run(1)
	return c
}

// Each case breaks one thing in valid terms, which are then signed properly.
func TestBrokenTerms(t *testing.T) {
	delta, opening, closing := holdings{"a": extents("a", 5)}, holdings{"c": extents("c", 1), "b": extents("b", 4)}, holdings{"a": nil}
	for name, test := range map[string]struct {
		base   holdings
		change func(*ledger.Terms)
		rule   ledger.Rule
	}{
		"skips a number":        {delta, func(t *ledger.Terms) { t.Number++ }, ledger.RuleChain},
		"wrong predecessor":     {delta, func(t *ledger.Terms) { t.Previous[0]++ }, ledger.RuleChain},
		"opens at number 1":     {opening, func(t *ledger.Terms) { t.Number = 1 }, ledger.RuleChain},
		"opens off the genesis": {opening, func(t *ledger.Terms) { t.Previous[0]++ }, ledger.RuleChain},
		"reuses an old deal ID": {opening, func(t *ledger.Terms) { t.Opened = 1 }, ledger.RuleChain},
		"opens closed":          {opening, func(t *ledger.Terms) { t.End, t.Labels.Add, t.Version.InForce = 0, nil, 2 }, ledger.RuleChain},
		"opens with a delta":    {opening, func(t *ledger.Terms) { t.Labels.Full = false }, ledger.RuleLabels},
		"too late":              {delta, func(t *ledger.Terms) { t.AdmitBy = 1 }, ledger.RuleTerm},
		"ends at once":          {delta, func(t *ledger.Terms) { t.End = 2 }, ledger.RuleTerm},
		"never ends":            {delta, func(t *ledger.Terms) { t.End = 1 << 63 }, ledger.RuleTerm},
		"long pointer":          {delta, func(t *ledger.Terms) { t.Manifest = make([]byte, ledger.MaxManifest+1) }, ledger.RuleLimit},
		"too many ranges":       {opening, func(t *ledger.Terms) { t.Labels.Add = extents("c", 9) }, ledger.RuleLimit},
		"open with no chunks":   {opening, func(t *ledger.Terms) { t.Labels.Add = nil }, ledger.RuleLabels},
		"closed with chunks":    {closing, func(t *ledger.Terms) { t.Labels.Add = extents("a", 1) }, ledger.RuleLabels},
		"unordered add":         {opening, func(t *ledger.Terms) { t.Labels.Add = append(t.Labels.Add, t.Labels.Add...) }, ledger.RuleLabels},
		"empty drop":            {delta, func(t *ledger.Terms) { t.Labels.Drop = ledger.Labels{{}} }, ledger.RuleLabels},
		"drops a stranger":      {delta, func(t *ledger.Terms) { t.Labels.Drop = extents("x", 1) }, ledger.RuleLabels},
		"adds a live label":     {delta, func(t *ledger.Terms) { t.Labels.Add = extents("a", 1) }, ledger.RuleLabels},
		"full list is due":      {delta, func(t *ledger.Terms) { t.Labels.Drop = extents("a", 3) }, ledger.RuleLabels},
		"key at infinity":       {delta, func(t *ledger.Terms) { t.Key = slices.Concat([]byte{0xc0}, make([]byte, 95), t.Key[96:]) }, ledger.RuleKey},
		"no key":                {opening, func(t *ledger.Terms) { t.Key, t.Scheme = nil, 0 }, ledger.RuleKey},
		"unknown scheme":        {delta, func(t *ledger.Terms) { t.Scheme = 99 }, ledger.RuleKey},
		"version ahead":         {delta, func(t *ledger.Terms) { t.Version.Number++ }, ledger.RuleUpdate},
		"sibling missing":       {delta, func(t *ledger.Terms) { t.Version.Revised++ }, ledger.RuleUpdate},
		"miscounts deals":       {delta, func(t *ledger.Terms) { t.Version.InForce++ }, ledger.RuleUpdate},
		"too many deals":        {delta, func(t *ledger.Terms) { t.Version.InForce = ledger.MaxVolumeDeals + 1 }, ledger.RuleLimit},
		"second deal with a":    {opening, func(t *ledger.Terms) { t.Provider, t.Version.InForce = sim.ID("a"), 2 }, ledger.RuleUpdate},
	} {
		t.Run(name, func(t *testing.T) {
			c := stored()
			update := c.Update("v", 100, test.base)
			if _, err := c.State.CheckUpdate(update); err != nil {
				t.Fatal("before the change:", err)
			}
			// b is only there because an update must revise a deal in force.
			test.change(&update[slices.IndexFunc(update, func(r ledger.Revision) bool { return r.Terms.Provider != sim.ID("b") })].Terms)
			for i := range update {
				update[i].Terms.Version.InForce = min(update[0].Terms.Version.InForce, update[len(update)-1].Terms.Version.InForce)
			}
			c.Sign(update)
			_, err := c.State.CheckUpdate(update)
			wantRule(t, err, test.rule)
		})
	}
}

func TestBrokenUpdates(t *testing.T) {
	both := holdings{"a": extents("a", 5), "b": extents("b", 5)}
	for name, test := range map[string]struct {
		change func(*sim.Chain, ledger.Update) ledger.Update
		rule   ledger.Rule
	}{
		"empty":    {func(*sim.Chain, ledger.Update) ledger.Update { return nil }, ledger.RuleUpdate},
		"replayed": {func(c *sim.Chain, u ledger.Update) ledger.Update { c.Admit(u); return u }, ledger.RuleUpdate},
		"reversed": {func(_ *sim.Chain, u ledger.Update) ledger.Update { return ledger.Update{u[1], u[0]} }, ledger.RuleUpdate},
		"only adds a deal": {func(c *sim.Chain, _ ledger.Update) ledger.Update {
			return c.Update("v", 100, holdings{"c": extents("c", 1)})
		}, ledger.RuleUpdate},
		"two attempts mixed": {func(c *sim.Chain, u ledger.Update) ledger.Update {
			u[1].Terms.Manifest = []byte("other")
			c.Sign(u)
			return u
		}, ledger.RuleUpdate},
		"two versions mixed": {func(c *sim.Chain, u ledger.Update) ledger.Update {
			u[1].Terms.Version.Number++
			c.Sign(u)
			return u
		}, ledger.RuleUpdate},
		"someone else's deal": {func(c *sim.Chain, u ledger.Update) ledger.Update {
			u[1].SignAsOwner(c.Genesis.ID(), sim.Key("thief"))
			return u
		}, ledger.RuleSignatures},
		"storage node did not sign": {func(c *sim.Chain, u ledger.Update) ledger.Update {
			u[1].SignAsProvider(c.Genesis.ID(), sim.Key("owner"))
			return u
		}, ledger.RuleSignatures},
		"signed for another network": {func(_ *sim.Chain, u ledger.Update) ledger.Update {
			u[0].SignAsOwner(ledger.CID{1}, sim.Key("owner"))
			return u
		}, ledger.RuleSignatures},
		"padded closing": {func(c *sim.Chain, _ ledger.Update) ledger.Update {
			u := c.Update("v", 0, holdings{"a": nil})
			u[0].ProviderSignature[0] = 1
			return u
		}, ledger.RuleSignatures},
		"huge": {func(_ *sim.Chain, u ledger.Update) ledger.Update {
			u[0].Terms.Version.Revised = 65
			return slices.Repeat(u[:1], 65)
		}, ledger.RuleLimit},
	} {
		t.Run(name, func(t *testing.T) {
			c := stored()
			update := test.change(c, c.Update("v", 100, both))
			_, err := c.State.CheckUpdate(update)
			wantRule(t, err, test.rule)
		})
	}
}

func TestAnUpdateCannotSmuggleInAnotherVolume(t *testing.T) {
	c := stored()
	for i := 0; ; i++ {
		update := c.Update("v", 100, holdings{"a": extents("a", 5), "c": extents("c", 1)})
		guest := slices.IndexFunc(update, func(r ledger.Revision) bool { return r.Terms.Number == 0 })
		update[guest].Terms.Volume = sim.Volume(fmt.Sprint(i))
		if c.Sign(update); update[0].Terms.Volume == sim.Volume("v") {
			_, err := c.State.CheckUpdate(update)
			wantRule(t, err, ledger.RuleUpdate)
			return
		}
	}
}

func TestADealIsNotResumedFromADelta(t *testing.T) {
	c := stored()
	update := c.Update("v", 200, holdings{"a": extents("a", 5)})
	if update[0].Terms.Labels.Full {
		t.Fatal("the update is no delta")
	}
	_, err := c.Genesis.Resume(&update[0], 2)
	wantRule(t, err, ledger.RuleLabels)
}

func TestReviseHoldsARevisionToItsDeal(t *testing.T) {
	c := stored()
	deal, update := c.Deal("v", "a"), c.Update("v", 200, holdings{"a": extents("a", 5)})
	update[0].Terms.AdmitBy = 150
	c.Sign(update)
	for _, slot := range []uint64{deal.Admitted, deal.LastSlot() + 1} {
		_, err := c.Genesis.Revise(deal, &update[0], slot)
		wantRule(t, err, ledger.RuleTerm)
	}
	update[0].Terms.Provider = sim.ID("b")
	c.Sign(update)
	_, err := c.Genesis.Revise(deal, &update[0], 2)
	wantRule(t, err, ledger.RuleChain)
}

func TestADealIsInForceFromTheNextSlotToItsLast(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Admit(c.Update("v", 3, holdings{"a": extents("a", 1), "b": extents("b", 1)}))
	c.Admit(c.Update("v", 0, holdings{"b": nil}))
	c.Run(3)
	for slot, want := range []int{0, 2, 1, 1, 0} {
		if got := len(c.Slots[slot].Entries); got != want {
			t.Errorf("slot %d has %d entries, want %d", slot, got, want)
		}
	}
}

func TestDeltasGiveWayToAFullList(t *testing.T) {
	c, full := stored(), 0
	for range 10 {
		c.Admit(c.Update("v", 100, holdings{"a": extents("a", 4)}))
		if c.Deal("v", "a").Terms.Labels.Full {
			full++
		}
	}
	if full != 2 {
		t.Fatalf("%d of 10 renewals of four ranges were full lists, want 2", full)
	}
}
