package keeper

import (
	"testing"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/proofs/tree"
)

func TestRepairsGoByMarginAndTakeTurns(t *testing.T) {
	var holders []ledger.Identity
	for i := range byte(5) {
		holders = append(holders, ledger.Identity{i})
	}
	// Each has three spare nodes, less those missing.
	due := func(name byte, missing, turns int, running bool) *keptVolume {
		v := &lookup.Volume{Volume: &audit.Volume{Missing: holders[:missing]}, Root: &root.Root{Placing: root.Placing{Data: 2, Holders: holders}}}
		for _, node := range holders {
			v.Deals = append(v.Deals, &ledger.Deal{Terms: ledger.Terms{Provider: node}})
		}
		kept := &keptVolume{id: ledger.VolumeID{Alias: tree.Hash{name}}, volume: v, turns: turns, plan: &upkeep.Plan{}}
		if running {
			kept.cancel = func() {}
		}
		return kept
	}
	var order []byte
	for _, kept := range mostUrgent([]*keptVolume{due('a', 1, 0, false), due('b', 3, 3, true), due('c', 2, 0, false), due('d', 2, 0, true), due('e', 5, 0, false), {}}) {
		order = append(order, kept.id.Alias[0])
	}
	if string(order) != "edcab" {
		t.Errorf("%s", order)
	}
}

func TestAKeeperSaysWhenPutsKeepOvertakingIt(t *testing.T) {
	kept := &keptVolume{}
	for _, want := range []string{"", "", errOvertaken.Error()} {
		if kept.giveWay(1); kept.report(nil).Problem != want {
			t.Errorf("after %d puts: %q", kept.overtaken, kept.report(nil).Problem)
		}
	}
}
