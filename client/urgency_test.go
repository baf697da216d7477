package client

import (
	"testing"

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
	due := func(name byte, missing, turns int, running bool) *ward {
		v := &volume{Volume: &audit.Volume{Missing: holders[:missing]}, Root: &root.Root{Placing: root.Placing{Data: 2, Holders: holders}}}
		for _, node := range holders {
			v.Deals = append(v.Deals, &ledger.Deal{Terms: ledger.Terms{Provider: node}})
		}
		w := &ward{id: ledger.VolumeID{Alias: tree.Hash{name}}, volume: v, turns: turns, plan: &repairPlan{}}
		if running {
			w.cancel = func() {}
		}
		return w
	}
	var order []byte
	for _, w := range mostUrgent([]*ward{due('a', 1, 0, false), due('b', 3, 3, true), due('c', 2, 0, false), due('d', 2, 0, true), due('e', 5, 0, false), {}}) {
		order = append(order, w.id.Alias[0])
	}
	if string(order) != "edcab" {
		t.Errorf("%s", order)
	}
}

func TestAKeeperSaysWhenPutsKeepOvertakingIt(t *testing.T) {
	w := &ward{}
	for _, want := range []string{"", "", errOvertaken.Error()} {
		if w.giveWay(1); w.report(nil).Problem != want {
			t.Errorf("after %d puts: %q", w.overtaken, w.report(nil).Problem)
		}
	}
}
