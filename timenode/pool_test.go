package timenode

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
)

var onA = holdings{"a": sim.Extent("a", 1)}

// entrusted has a keeper look after v, whose one node has missed the last slot.
func entrusted() *sim.Chain {
	c := sim.New(sim.NewGenesis())
	c.Quorum = quorum.Quorum{Nodes: 1, Needed: 1}
	c.Admit(c.Entrust(c.Update("v", 99, onA), ledger.Custody{Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 200, Grace: 1}}}))
	c.Run(1, "a")
	return c
}

func viewOf(c *sim.Chain) func() archive.View {
	return func() archive.View { return archive.View{State: c.State, Tallies: c.Tallies()} }
}

func TestThePoolHoldsACauseToTheTallies(t *testing.T) {
	c, p := entrusted(), must.Get(openPool(t.TempDir(), durable.Disk{}))
	view, move := viewOf(c), c.Kept("keeper", "v", 99, holdings{"a": nil, "b": onA["a"]})
	if err := p.add(view(), c.Revised(move, "a", func(t *ledger.Terms) { t.Cause.Before[0]++ })); !errors.Is(err, ledger.RuleSafe) {
		t.Error("a false cause:", err)
	}
	if err := p.add(view(), c.Revised(move, "b", func(t *ledger.Terms) { t.End-- })); !errors.Is(err, ledger.RuleSafe) {
		t.Error("a true cause for an unsafe update:", err)
	}
	if err := p.add(archive.View{State: c.State}, move); err != nil || len(p.take(view)) != 1 {
		t.Fatal("a true cause, before the node has the tallies:", err)
	}
	if c.Run(1); len(p.take(view))+p.len() > 0 {
		t.Error("the update outlasts the outage")
	}
}

func TestAnOwnersUpdateDisplacesAKeepers(t *testing.T) {
	c := entrusted()
	view := viewOf(c)
	owners, keepers := c.Update("v", 99, onA), c.Kept("keeper", "v", 99, onA)
	for name, test := range map[string]struct {
		first, second ledger.Update
		want          error
	}{
		"an owner after a keeper": {keepers, owners, nil},
		"a keeper after an owner": {owners, keepers, p2p.Conflict},
		"two keepers":             {keepers, c.Kept("keeper", "v", 100, onA), p2p.Conflict},
		"two owners":              {owners, c.Update("v", 100, onA), p2p.Conflict},
	} {
		dir, winner := t.TempDir(), test.first
		if test.want == nil {
			winner = test.second
		}
		wantWinner := func(p *pool, when string) {
			if taken := p.take(view); len(taken) != 1 || taken[0][0].CID() != winner[0].CID() {
				t.Errorf("%s, %s: the wrong update waits, among %d", name, when, len(taken))
			}
		}
		p := must.Get(openPool(dir, durable.Disk{}))
		if err := errors.Join(p.add(view(), test.first), p.add(view(), test.second)); !errors.Is(err, test.want) {
			t.Errorf("%s: %v", name, err)
		}
		wantWinner(p, "at once")
		// A crash can leave both files, and they are read in the order of their names.
		dir = t.TempDir()
		for file, update := range map[string]ledger.Update{"1": test.first, "2": test.second} {
			if err := os.WriteFile(filepath.Join(dir, file), updateFile.Encode(update), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		wantWinner(must.Get(openPool(dir, durable.Disk{})), "after a crash")
	}
}

func TestNoUpdateIsAcknowledgedInPlaceOfOneBeingSealed(t *testing.T) {
	c, p := entrusted(), must.Get(openPool(t.TempDir(), durable.Disk{}))
	view := viewOf(c)
	if err := p.add(view(), c.Kept("keeper", "v", 99, onA)); err != nil || len(p.seal(view)) != 1 {
		t.Fatal(err)
	}
	if err := p.add(view(), c.Update("v", 99, onA)); !errors.Is(err, p2p.Conflict) {
		t.Error(err)
	}
}

func TestAPoolStartsWithOnlyWhatWasAcknowledged(t *testing.T) {
	c, dir := entrusted(), t.TempDir()
	owners, keepers := updateFile.Encode(c.Update("v", 99, onA)), updateFile.Encode(c.Kept("keeper", "v", 99, onA))
	for name, data := range map[string][]byte{"1": keepers, "2": owners[:len(owners)-1], "3": updateFile.Encode(nil), filepath.Base(durable.TempName(dir)): owners} {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if taken := must.Get(openPool(dir, durable.Disk{})).take(viewOf(c)); len(taken) != 1 || !taken[0][0].Terms.Kept() {
		t.Errorf("the wrong update waits, among %d", len(taken))
	}
}
