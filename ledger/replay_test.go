package ledger_test

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/trie"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

const upgradeSlot = 4

// upgraded has format 2 from upgradeSlot on. Node old misses slot 1 and leaves in slot 2,
// a misses slots 3 and 4, and b misses slot 5. Tests that extend it fork it.
var upgraded = sync.OnceValue(func() *sim.Chain {
	c := sim.New(sim.NewFormat1Genesis())
	c.Admit(c.Update("v", 100, holdings{"a": extents("a", 1), "b": extents("b", 1), "old": extents("o", 1)}))
	c.Run(1, "old")
	c.Admit(c.Update("v", 100, holdings{"old": nil}))
	c.Amend(7, "a")
	c.Run(1, "a")
	c.Run(1, "b")
	c.Admit(c.Update("v", 100, holdings{"a": extents("a", 2)}))
	return c
})

func copyOf(slot *ledger.Slot) *ledger.Slot {
	clone := must.Get(codec.Decode[ledger.Slot](codec.Encode(slot)))
	return &clone
}

// The values are worked out here from the protocol, since sealing and checking share their code.
func TestTalliesChainEveryTurnAcrossAnUpgrade(t *testing.T) {
	c := upgraded()
	id := func(node string) ledger.DealID {
		return (&ledger.Holding{Provider: sim.ID(node), Opened: 1}).Deal(c.Genesis.ID(), sim.Volume("v"))
	}
	after := func(node string, turns ...uint64) tree.Hash {
		tally := ledger.FirstTally(id(node))
		for _, slot := range turns {
			tally = tally.After(ledger.Turn{Slot: slot, TimeMS: c.Slots[slot-1].Outline.Header.TimeMS})
		}
		return tally.Hash
	}
	for slot, want := range map[int][2]tree.Hash{3: {}, 4: {after("a", 3), after("b")}, 5: {after("a", 3, 5), after("b", 5)}, 6: {after("a", 3, 5), after("b", 5, 6)}} {
		if got := ledger.TalliesAfter(c.Slots[slot].Entries).Deals; [2]tree.Hash{got[id("a")].Hash, got[id("b")].Hash} != want {
			t.Errorf("slot %d has other tallies", slot)
		}
	}
	var past *trie.Map[bool]
	past = past.With(tree.Hash(id("a")), after("a", 3), true).With(tree.Hash(id("old")), after("old", 1, 2), true)
	if c.Slots[upgradeSlot].Outline.Header.Past != past.Root() {
		t.Error("the upgrade sums up another past")
	}
}

// One replay meets every false slot before the true one, so a refusal must leave it as it was.
func TestAReplayRefusesEachFalseSlotAndGoesOn(t *testing.T) {
	c := upgraded()
	replay := ledger.NewReplay(c.Genesis)
	for number := range c.Slots {
		missed := slices.IndexFunc(c.Slots[number].Entries, ledger.Entry.Missed)
		tallied, entries := number >= upgradeSlot, number > 0
		for name, test := range map[string]struct {
			applies bool
			change  func(*ledger.Slot)
			rule    ledger.Rule
		}{
			"other volumes":    {true, func(s *ledger.Slot) { s.Outline.Header.Volumes[0]++ }, ledger.RuleVolumes},
			"no volumes":       {tallied, func(s *ledger.Slot) { s.Outline.Header.Volumes = tree.Hash{} }, ledger.RuleVolumes},
			"stale volumes":    {number == 6, func(s *ledger.Slot) { s.Outline.Header.Volumes = c.Slots[5].Outline.Header.Volumes }, ledger.RuleVolumes},
			"another past":     {true, func(s *ledger.Slot) { s.Outline.Header.Past[0]++ }, ledger.RuleTally},
			"no past":          {number == upgradeSlot, func(s *ledger.Slot) { s.Outline.Header.Past = tree.Hash{} }, ledger.RuleTally},
			"another tally":    {entries, func(s *ledger.Slot) { s.Entries[1].Tally[0]++ }, ledger.RuleTally},
			"a miss forgotten": {tallied && missed >= 0, func(s *ledger.Slot) { s.Entries[missed].Tally = ledger.FirstTally(s.Entries[missed].Deal).Hash }, ledger.RuleTally},
			"a miss untallied": {number == 6, func(s *ledger.Slot) { s.Entries[0].Proof = nil }, ledger.RuleTally},
			"other work":       {true, func(s *ledger.Slot) { s.Outline.Header.Work[0]++ }, ledger.RuleWork},
		} {
			if !test.applies {
				continue
			}
			slot := copyOf(&c.Slots[number])
			test.change(slot)
			slot.Commit()
			if err := replay.Next(slot); !errors.Is(err, test.rule) {
				t.Fatalf("slot %d, %s: %v", number, name, err)
			}
		}
		if err := replay.Next(&c.Slots[number]); err != nil {
			t.Fatalf("slot %d: %v", number, err)
		}
	}
	if replay.State.Commitment() != c.State.Commitment() {
		t.Error("the replay ends elsewhere")
	}
}

// A node that lacks the slot before cannot call CheckTallies.
func TestASlotAloneShowsAMissingTally(t *testing.T) {
	c := upgraded().Fork()
	slot := c.State.Seal(c.Contents())
	slot.Entries[0].Tally = tree.Hash{}
	slot.Commit()
	wantRule(t, checkSlot(c, slot), ledger.RuleTally)
}

func TestAnOutlineOfALedgerFoundedInFormat2HasNoPast(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	slot := c.State.Seal(c.Contents())
	slot.Outline.Header.Past[0]++
	wantRule(t, checkSlot(c, slot), ledger.RuleTally)
}

func FuzzTalliedSlot(f *testing.F) {
	c := upgraded().Fork()
	c.Quorum = twoOfThree
	c.Admit(c.Entrust(c.Update("v", 100, shares("a", "b")), ledger.Custody{Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 200, Grace: 1}}}))
	c.Run(1, "a")
	c.Admit(c.Revised(c.Kept("keeper", "v", 100, holdings{"a": nil, "b": nil, "d": share("a"), "e": share("b")}), "b", c.Notice("b")))
	replay := ledger.NewReplay(c.Genesis)
	var before []ledger.Replay
	for number := range c.Slots {
		// Under format 2 a replay replaces its tallies, so a copy of it stays as it is.
		if number >= upgradeSlot {
			before = append(before, *replay)
			f.Add(codec.Encode(&c.Slots[number]))
		}
		if err := replay.Next(&c.Slots[number]); err != nil {
			f.Fatal(err)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		slot, err := codec.Decode[ledger.Slot](data)
		if err != nil {
			return
		}
		if !bytes.Equal(codec.Encode(&slot), data) {
			t.Fatal("it encodes differently")
		}
		// The fuzzer cannot hash, and would get no further.
		slot.Commit()
		at := (slot.Outline.Header.Number - upgradeSlot) % uint64(len(before))
		if replay := before[at]; replay.Next(&slot) != nil {
			return
		}
		truth := &c.Slots[upgradeSlot+at]
		for i, entry := range slot.Entries {
			if (entry.Tally == truth.Entries[i].Tally) != (entry.Missed() == truth.Entries[i].Missed()) {
				t.Fatal("a tally does not follow its entry")
			}
		}
		if got, want := slot.Outline.Header, truth.Outline.Header; got.Past != want.Past || (got.Volumes == want.Volumes) != (got.Records == want.Records) {
			t.Fatal("it has another past, or volumes that do not follow its records")
		}
	})
}
