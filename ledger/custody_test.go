package ledger_test

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

var (
	twoOfThree = quorum.Quorum{Nodes: 3, Needed: 2}
	otherKey   = sync.OnceValue(func() []byte { return por.NewSecretKey([32]byte{1}).Public().Bytes() })
)

func share(node string) ledger.Labels { return sim.Extent(node, 2) }

func shares(nodes ...string) holdings {
	all := holdings{}
	for _, node := range nodes {
		all[node] = share(node)
	}
	return all
}

func mandated() ledger.Custody {
	return ledger.Custody{Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 200, Grace: 3}}}
}

// entrusted has a, b and c hold v from slot 1 to slot 100, under a custody.
func entrusted(custody ledger.Custody) *sim.Chain {
	c := sim.New(sim.NewGenesis())
	c.Quorum = twoOfThree
	c.Admit(c.Entrust(c.Update("v", 100, shares("a", "b", "c")), custody))
	return c
}

// idleUntil opens a slot, with no answers in those before.
func idleUntil(c *sim.Chain, slot uint64) *sim.Chain {
	c.Run(int(slot-c.State.Size()), "a", "b", "c", "d")
	return c
}

// admitIdly admits an update in a slot that every node misses.
func admitIdly(c *sim.Chain, updates ...ledger.Update) {
	contents := c.Contents("a", "b", "c", "d")
	contents.Updates = updates
	c.Push(c.State.Seal(contents))
}

func stateOf(c *sim.Chain) ledger.VolumeState { return c.State.Volume(sim.Volume("v")).State }

type updateCase struct {
	update ledger.Update
	want   error
}

func checkUpdates(t *testing.T, c *sim.Chain, cases map[string]updateCase) {
	t.Helper()
	for name, test := range cases {
		if _, err := c.State.CheckUpdate(test.update); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

// A storage node or an audit may have no other revision to go by.
func TestAKeepersRevisionIsCheckedByItself(t *testing.T) {
	c := entrusted(mandated())
	network := c.Genesis.ID()
	for name, test := range map[string]struct {
		change func(*ledger.Terms)
		signer string
		want   error
	}{
		"valid":               {func(*ledger.Terms) {}, "keeper", nil},
		"signed by the owner": {func(*ledger.Terms) {}, "owner", ledger.RuleSignatures},
		"no mandate":          {func(t *ledger.Terms) { t.Keeper = sim.ID("other") }, "other", ledger.RuleSignatures},
		"its own custody":     {func(t *ledger.Terms) { t.Custody = t.Custody.Signed(network, t, sim.Key("keeper")) }, "keeper", ledger.RuleSignatures},
		"a changed custody":   {func(t *ledger.Terms) { t.Custody.Lock.Until++ }, "keeper", ledger.RuleSignatures},
		"another volume":      {func(t *ledger.Terms) { t.Volume = sim.Volume("w") }, "keeper", ledger.RuleSignatures},
		"another manifest":    {func(t *ledger.Terms) { t.Manifest = twoOfThree.PlainHeader([16]byte{}) }, "keeper", ledger.RuleSafe},
		"another key":         {func(t *ledger.Terms) { t.Key = otherKey() }, "keeper", ledger.RuleSafe},
		"another scheme":      {func(t *ledger.Terms) { t.Scheme = ledger.SchemeDelegated }, "keeper", ledger.RuleSafe},
		"other labels":        {func(t *ledger.Terms) { t.Anchor.Index[0]++ }, "keeper", ledger.RuleSafe},
	} {
		revision := c.Kept("keeper", "v", 100, shares("a"))[0]
		test.change(&revision.Terms)
		revision.SignAsKeeper(network, sim.Key(test.signer))
		revision.SignAsProvider(network, sim.Key("a"))
		if err := revision.CheckSignatures(network); !errors.Is(err, test.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
	revision := c.Kept("keeper", "v", 100, shares("a"))[0]
	revision.SignAsOwner(network, sim.Key("keeper"))
	wantRule(t, revision.CheckSignatures(network), ledger.RuleSignatures)
}

func TestTheFormOfACustody(t *testing.T) {
	c := entrusted(mandated())
	plain := c.Update("v", 100, shares("a"))
	with := func(change func(*ledger.Terms)) ledger.Update { return c.Revised(plain, "", change) }
	sized := func(mandates, key, shares int) ledger.Update {
		return with(func(t *ledger.Terms) {
			t.Custody.Mandates, t.Custody.Shares = slices.Repeat([]ledger.Mandate{{RepairKey: make([]byte, key)}}, mandates), make([]ledger.Share, shares)
		})
	}
	unanchored := func(custody ledger.Custody, cause ledger.Cause) ledger.Update {
		return with(func(t *ledger.Terms) { t.Anchor, t.Custody, t.Cause = ledger.Anchor{}, custody, cause })
	}
	pair := c.Kept("keeper", "v", 100, shares("a", "b"))
	checkUpdates(t, c, map[string]updateCase{
		"the largest":              {sized(ledger.MaxMandates, 128, ledger.MaxVolumeDeals), nil},
		"too many keepers":         {sized(ledger.MaxMandates+1, 0, 0), ledger.RuleLimit},
		"too long a key":           {sized(1, 129, 0), ledger.RuleLimit},
		"too many shares":          {sized(0, 0, ledger.MaxVolumeDeals+1), ledger.RuleLimit},
		"another scheme":           {with(func(t *ledger.Terms) { t.Scheme, t.Custody = ledger.SchemeDelegated, mandated() }), ledger.RuleSafe},
		"unanchored, with none":    {unanchored(ledger.Custody{}, ledger.Cause{}), nil},
		"an unanchored cause":      {unanchored(ledger.Custody{}, ledger.Cause{Before: tree.Hash{1}}), ledger.RuleSafe},
		"an unanchored mandate":    {unanchored(mandated(), ledger.Cause{}), ledger.RuleSafe},
		"an unanchored lock":       {unanchored(ledger.Custody{Lock: ledger.Lock{Until: 1}}, ledger.Cause{}), ledger.RuleSafe},
		"an unanchored share":      {unanchored(ledger.Custody{Shares: make([]ledger.Share, 1)}, ledger.Cause{}), ledger.RuleSafe},
		"an unanchored manifest":   {unanchored(ledger.Custody{Manifest: tree.Hash{1}}, ledger.Cause{}), ledger.RuleSafe},
		"an unanchored key":        {unanchored(ledger.Custody{Key: tree.Hash{1}}, ledger.Cause{}), ledger.RuleSafe},
		"an unanchored signature":  {unanchored(ledger.Custody{Signature: ledger.Signature{1}}, ledger.Cause{}), ledger.RuleSafe},
		"a keeper and the owner":   {c.Revised(pair, "b", func(t *ledger.Terms) { t.Keeper = ledger.Identity{} }), ledger.RuleUpdate},
		"two custodies":            {c.Revised(pair, "b", func(t *ledger.Terms) { t.Custody.Lock.Until++ }), ledger.RuleUpdate},
		"a custody in only a":      {c.Revised(pair, "b", func(t *ledger.Terms) { t.Custody = ledger.Custody{} }), ledger.RuleUpdate},
		"a custody in only b":      {c.Revised(pair, "a", func(t *ledger.Terms) { t.Custody = ledger.Custody{} }), ledger.RuleUpdate},
		"a keeper with no anchors": {c.Revised(pair, "", func(t *ledger.Terms) { t.Anchor = ledger.Anchor{} }), ledger.RuleSafe},
	})
}

func TestADraftInheritsNothingOfAKeeper(t *testing.T) {
	c := entrusted(mandated())
	admitIdly(c, c.Revised(c.Kept("keeper", "v", 100, shares("a")), "a", c.Notice("a")))
	if draft := c.Deal("v", "a").Draft(share("a")); draft.Kept() || !draft.Custody.IsZero() || draft.Cause != (ledger.Cause{}) {
		t.Errorf("%+v", draft)
	}
}

func TestAKeeperFindsTheMandatesInForce(t *testing.T) {
	c := entrusted(ledger.Custody{Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 2}}})
	var updates []ledger.Update
	var lasting []ledger.VolumeID
	for _, name := range strings.Split("jklmnopqrstu", "") {
		updates, lasting = append(updates, c.Entrust(c.Update(name, 100, shares("a")), mandated())), append(lasting, sim.Volume(name))
	}
	admitIdly(c, updates...)
	if got := c.State.Mandated(sim.ID("keeper")); len(got) != len(lasting)+1 || len(c.State.Mandated(sim.ID("other"))) > 0 {
		t.Error("in the last slot of a mandate:", got)
	}
	if got := idleUntil(c, 3).State.Mandated(sim.ID("keeper")); !slices.Equal(got, slices.SortedFunc(slices.Values(lasting), ledger.VolumeID.Compare)) {
		t.Error("after it:", got)
	}
}

func TestAStateSaysSinceWhenKeepersHaveActed(t *testing.T) {
	c := entrusted(mandated())
	for slot, want := range []uint64{1, 1, 0, 4} {
		update := c.Kept("keeper", "v", 100, shares("a"))
		if want == 0 {
			update = c.Entrust(c.Update("v", 100, shares("a", "b", "c")), mandated())
		}
		if admitIdly(c, update); stateOf(c).KeptSince != want || stateOf(c).Custody.Signature != update[0].Terms.Custody.Signature {
			t.Errorf("after slot %d: %+v", slot+1, stateOf(c))
		}
	}
}

// missedPut has the owner give c another share in a version that does not revise its deal.
func missedPut(c *sim.Chain) {
	custody := mandated()
	for node, labels := range []ledger.Labels{share("a"), share("b"), share("new")} {
		custody.Shares = append(custody.Shares, ledger.Share{Provider: sim.ID("abc"[node : node+1]), Index: ledger.Index{Labels: labels}.Digest()})
	}
	c.Quorum.Behind = 1
	admitIdly(c, c.Entrust(c.Update("v", 100, shares("a", "b")), custody))
}

func TestALineupGoesByTheShares(t *testing.T) {
	want := func(c *sim.Chain, when string, behind ...string) {
		t.Helper()
		for i, deal := range stateOf(c).Deals {
			if (stateOf(c).Lineup.Behind>>i&1 == 1) != slices.ContainsFunc(behind, func(node string) bool { return sim.ID(node) == deal.Provider }) {
				t.Errorf("%s: %+v", when, stateOf(c).Lineup)
			}
		}
	}
	c := entrusted(mandated())
	missedPut(c)
	want(c, "after the put", "c")
	admitIdly(c, c.Kept("keeper", "v", 100, holdings{"c": share("new")}))
	want(c, "once caught up")
	c.Quorum = quorum.Quorum{}
	admitIdly(c, c.Entrust(c.Update("v", 100, shares("a")), mandated()))
	want(c, "with no quorum")
	c.Quorum = twoOfThree
	admitIdly(c, c.Update("v", 100, shares("a")))
	want(c, "with no shares")
}
