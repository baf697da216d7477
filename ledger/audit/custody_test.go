package audit

import (
	"context"
	"maps"
	"reflect"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func readerOf(c *sim.Chain, peers ...Peer) *Reader {
	return must.Get(NewReader(context.Background(), c.Genesis, peers))
}

func TestOutagesGiveTheCausesThatTheLedgerTakes(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	all := []string{"long", "again", "back", "gone"}
	c.Admit(c.Update("v", 999, shares(all...)))
	want := func(missing ...string) (asked int) {
		t.Helper()
		causes := map[ledger.Identity]ledger.Cause{}
		for _, node := range missing {
			causes[sim.ID(node)] = c.Outage(c.Deal("v", node).ID)
		}
		counting := retelling(c, chronicle.TopicSummary, func(*chronicle.Summary) { asked++ })
		if got, err := readerOf(c, counting).Outages(t.Context(), sim.Volume("v")); err != nil || !maps.Equal(got, causes) {
			t.Errorf("in slot %d: %v, %v", c.State.Size(), got, err)
		}
		return asked
	}
	want()
	c.Run(66, all...)
	want(all...)
	c.Run(1, "long", "back", "gone")
	contents := c.Contents("long", "again", "gone")
	contents.Updates = []ledger.Update{c.Update("v", 999, holdings{"gone": nil})}
	c.Push(c.State.Seal(contents))
	want("long", "again")
	if c.Run(1, "again"); want("again") != 1 {
		t.Error("a recent outage takes old slots to show")
	}
	for name, lie := range map[string]func(*chronicle.DealSummary){
		"hidden":    func(d *chronicle.DealSummary) { d.Turns = nil },
		"backdated": func(d *chronicle.DealSummary) { d.Turns[0].Slot, d.Turns[1].Slot = 9, 10 },
	} {
		peer := retelling(c, chronicle.TopicSummary, func(s *chronicle.Summary) { lie(summaryOf(s, "again")) })
		_, err := readerOf(c, peer).Outages(t.Context(), sim.Volume("v"))
		wantRefusal(t, name, err, ledger.RuleTally)
	}
}

func TestLockedShowsEveryVersionOrFails(t *testing.T) {
	l := keptTale().fork()
	locked := func(peers ...Peer) (versions []uint64, err error) {
		err = readerOf(l.Chain, peers...).Locked(t.Context(), l.receipt.Volume, func(update ledger.Update, header ledger.Header) {
			if versions = append(versions, update[0].Terms.Version.Number); l.Slots[header.Number].Outline.Updates[0][0].CID() != update[0].CID() {
				t.Errorf("header.Number %d admitted another update", header.Number)
			}
		})
		return versions, err
	}
	if versions, err := locked(l); err != nil || len(versions) > 0 {
		t.Error("with no lock:", versions, err)
	}
	lock := ledger.Custody{Lock: ledger.Lock{Version: 3, Since: 4, Until: 5}}
	for range 3 {
		l.Admit(l.Entrust(l.Update("v", 100, shares("a")), lock))
	}
	type page = []chronicle.Admitted
	paging := func(edit func(*page)) Peer {
		peer, asked := retelling(l.Chain, chronicle.TopicUpdates, edit), 0
		peer.query = func(*ledger.Query) error {
			if asked++; asked > 20 {
				return errSilent
			}
			return nil
		}
		return peer
	}
	for name, test := range map[string]struct {
		peer Peer
		want error
	}{
		"all at once":        {l, nil},
		"one at a time":      {paging(func(p *page) { *p = (*p)[:1] }), nil},
		"none":               {paging(func(p *page) { *p = nil }), ledger.RuleClaim},
		"the first left out": {paging(func(p *page) { *p = (*p)[1:] }), ledger.RuleUpdate},
		"one left out":       {paging(func(p *page) { *p = slices.Delete(*p, 1, 2) }), ledger.RuleUpdate},
		"another manifest":   {paging(func(p *page) { (*p)[0].Update[0].Terms.Manifest[0]++ }), ledger.RulePath},
		"no lock":            {retelling(l.Chain, chronicle.TopicState, func(p *chronicle.Proven) { p.State.Custody.Lock.Version = 0 }), ledger.RuleVolumes},
		"a later lock":       {retelling(l.Chain, chronicle.TopicState, func(p *chronicle.Proven) { p.State.Custody.Lock = ledger.Lock{Version: 4, Since: 5} }), ledger.RuleVolumes},
	} {
		_, err := locked(test.peer)
		wantRefusal(t, name, err, test.want)
		if versions, err := locked(test.peer, l); err != nil || !slices.Equal(versions, []uint64{3, 4, 5}) {
			t.Errorf("%s, with an honest peer too: %v, %v", name, versions, err)
		}
	}
	l.Chain = sim.New(sim.NewFormat1Genesis())
	l.Run(1)
	if _, err := locked(l); err != nil {
		t.Error("under format 1:", err)
	}
}

func TestAReportShowsTheCustodyInForce(t *testing.T) {
	l, custody := keptTale().fork(), mandated()
	custody.Mandates[0].Until, custody.Lock = 5, ledger.Lock{Version: 3, Since: 4, Until: 5}
	l.Admit(l.Entrust(l.Update("v", 101, shares("a", "b")), custody))
	due := l.Now().Add(l.Genesis.Period()).UTC()
	for _, want := range []Custody{{[]Keeper{{sim.ID("keeper"), 5, due, ledger.LockGrace}}, 5, due}, {Keepers: []Keeper{}}} {
		if got := must.Get(l.audit(l, quickly)).Custody; !reflect.DeepEqual(got, want) {
			t.Errorf("with slot %d open: %+v", l.State.Size(), got)
		}
		l.Run(1)
	}
}

func TestAReportCountsTheDealsThatTookOverAShare(t *testing.T) {
	l := keptTale().fork()
	l.Admit(l.Kept("keeper", "v", 101, holdings{"a": nil, "c": sim.Extent("a", 1)}))
	l.Run(1)
	// A volume that is stored anew replaces nothing.
	l.Admit(l.Update("v", 101, holdings{"b": nil, "c": nil, "d": sim.Extent("d", 1), "e": sim.Extent("e", 1)}))
	l.Run(1)
	for span, want := range map[ledger.Span]int{{From: 1, To: 7}: 1, {From: 4, To: 5}: 1, {From: 1, To: 4}: 0, {From: 5, To: 7}: 0} {
		if got := must.Get(l.audit(l, quickly, between(span.From, span.To))).Replaced; got != want {
			t.Errorf("slots %v: %d", span, got)
		}
	}
}

func TestALookupGoesByTheShares(t *testing.T) {
	l, custody := keptTale().fork(), mandated()
	for _, node := range []string{"a", "b"} {
		custody.Shares = append(custody.Shares, ledger.Share{Provider: sim.ID(node), Index: ledger.Index{Labels: sim.Extent(node, 2)}.Digest()})
	}
	want := func(when string, count int) {
		if proving := must.Get(readerOf(l.Chain, l).Volume(t.Context(), l.receipt.Volume, nil)).Proving(nil); len(proving) != count {
			t.Errorf("%s: %v", when, proving)
		}
	}
	l.Quorum = quorum.Quorum{Nodes: 2, Needed: 1, Behind: 1}
	l.Admit(l.Entrust(l.Update("v", 101, holdings{"a": sim.Extent("a", 2)}), custody))
	want("after a put that b missed", 1)
	l.Admit(l.Kept("keeper", "v", 101, holdings{"b": sim.Extent("b", 2)}))
	want("once b has caught up", 2)
	l.Admit(l.Update("v", 101, shares("a")))
	want("with no shares", 1)
}
