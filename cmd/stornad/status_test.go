package main

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/keeper"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/storagenode"
)

func TestStatusOfAKeeperAndOfALeavingNode(t *testing.T) {
	now := time.Now()
	failing := keeper.Volume{Ends: now, Repairing: true, Upkeep: keeper.Upkeep{Problem: "no room\x1b[2J"}}
	troubled := &keeper.Status{Upkeep: keeper.Upkeep{Moved: 2}, Volumes: slices.Repeat([]keeper.Volume{failing}, shownVolumes+1)}
	for _, test := range []struct {
		status node.Status
		says   []string
	}{
		{node.Status{Storage: &storagenode.Status{Leaving: true}}, []string{"safe to stop now"}},
		{node.Status{Storage: &storagenode.Status{Leaving: true, Deals: 2}}, []string{"2 deals left; keep it running"}},
		{node.Status{Storage: &storagenode.Status{Leaving: true}, Slots: 100}, []string{"keep it running until"}},
		{node.Status{Keeper: &keeper.Status{}}, []string{"stornad keeper add VOLUME 12D3KooW"}},
		{node.Status{Keeper: troubled}, []string{"6 volumes; 6 under repair, 6 with a problem", "no node to spare", "and 1 more", "2 shares moved", `no room\x1b[2J`}},
	} {
		s, out := &test.status, &strings.Builder{}
		s.Running, s.Role, s.HeadTime = true, p2p.RoleMirror, now
		s.Diagnose(sim.NewGenesis(), now)
		(&statusResult{Status: s}).print(printer{out})
		for _, part := range test.says {
			if said := out.String(); !strings.Contains(said, part) || strings.Contains(said, "safe") != strings.Contains(part, "safe") {
				t.Errorf("want %q in\n%s", part, said)
			}
		}
	}
}
