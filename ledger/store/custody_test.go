package store

import (
	"errors"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func TestAStoreHoldsAKeeperToTheOutagesAcrossRestarts(t *testing.T) {
	c, held := sim.New(sim.NewGenesis()), holdings{"a": sim.Extent("a", 1), "b": sim.Extent("b", 1), "c": sim.Extent("c", 1)}
	c.Quorum = quorum.Quorum{Nodes: 3, Needed: 2}
	c.Admit(c.Entrust(c.Update("v", 99, held), ledger.Custody{Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 200, Grace: 2}}}))
	c.Run(1, "a", "b")
	c.Run(1, "b")
	s, path := filled(t, c)
	restart := func() {
		if err := s.Close(); err != nil {
			t.Fatal(err)
		}
		s = reopen(t, path, c)
	}
	restart()
	move := func(node string) ledger.Update {
		return c.Kept("keeper", "v", 99, holdings{node: nil, "d": held[node]})
	}
	contents := c.Contents()
	for name, update := range map[string]ledger.Update{
		"ended":   move("a"),
		"made up": c.Revised(move("c"), "c", func(t *ledger.Terms) { t.Cause.Turn.Slot = 1 }),
	} {
		contents.Updates = []ledger.Update{update}
		if err := s.Append(archive.Batch{Slots: []ledger.Slot{*c.State.Seal(contents)}}); !errors.Is(err, ledger.RuleSafe) {
			t.Errorf("an outage that is %s: %v", name, err)
		}
	}
	for _, next := range []func() ledger.Update{
		func() ledger.Update { return move("b") },
		func() ledger.Update { return c.Kept("keeper", "v", 200, holdings{"d": held["b"]}) },
	} {
		c.Admit(next())
		if err := s.Append(archive.Batch{Slots: c.Slots, Head: c.Head()}); err != nil {
			t.Fatal(err)
		}
		restart()
		got, want := s.View().State.Volume(sim.Volume("v")), c.State.Volume(sim.Volume("v"))
		if got.State.Digest() != want.State.Digest() || got.State.KeptSince != 3 || got.Moves != 1 {
			t.Fatalf("%+v", got)
		}
	}
	must.Get(s.Check(t.Context()))
	must.Get(auditFrom(t, s, c, 0, 99, false))
}
