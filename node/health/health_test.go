package health

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/keeper"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/storagenode"
	"github.com/storna/storna/timenode"
)

func TestEachTroubleHasItsAlert(t *testing.T) {
	g, now := sim.NewGenesis(), time.Now()
	g.WorkLeaves, g.ChainLength = 1_500_000, 4096
	guide, err := os.ReadFile("../../docs/operators.md")
	if err != nil {
		t.Fatal(err)
	}
	for code, trouble := range map[string]func(*Status){
		"conflict":     func(s *Status) { s.Conflicts = []string{"file"} },
		"superseded":   func(s *Status) { s.Superseded = true },
		"ledger":       func(s *Status) { s.SyncError = "no space" },
		"stopped":      func(s *Status) { s.Running = false },
		"no-peers":     func(s *Status) { s.Peers = nil },
		"stalled":      func(s *Status) { s.HeadTime = now.Add(-16 * time.Minute) },
		"clock":        func(s *Status) { s.HeadTime = now.Add(2 * time.Minute) },
		"unreachable":  func(s *Status) { s.Reachability.State = p2p.ReachNone },
		"relayed":      func(s *Status) { s.Reachability.State = p2p.ReachRelayed },
		"waiting":      func(s *Status) { s.Time.Waiting = true },
		"not-a-member": func(s *Status) { s.Time.Member = false },
		"no-leader":    func(s *Status) { s.Time.Leader = nil },
		"sealing":      func(s *Status) { s.Time.Failure = "no space" },
		"slow-work":    func(s *Status) { s.Time.Work = 6 * time.Minute },
		"light-work":   func(s *Status) { s.Time.Work = 77 * time.Second },
		"disk":         func(s *Status) { s.Storage.DiskError = "I/O error" },
		"full":         func(s *Status) { s.Storage.Full = true },
		"damage":       func(s *Status) { s.Storage.Damage = []storagenode.Damage{{Chunks: 1}} },
		"saturated":    func(s *Status) { s.Storage.Saturated = true },
		"missed":       func(s *Status) { s.Storage.Round.Deals = 1 },
		"slow-proofs":  func(s *Status) { s.Storage.Round.Latency = 4 * time.Minute },
		"left":         func(s *Status) { s.Storage.Leaving = true },
		"no-margin":    func(s *Status) { s.Keeper.Volumes[0].Margin = 0 },
		"upkeep":       func(s *Status) { s.Keeper.Volumes[0] = keeper.Volume{Upkeep: keeper.Upkeep{Problem: "unread"}} },
	} {
		s := &Status{Running: true, HeadTime: now, Peers: make([]p2p.Peer, 1), Storage: &storagenode.Status{}}
		s.Time = &timenode.Status{Member: true, Leader: &s.Peer}
		s.Keeper = &keeper.Status{Volumes: []keeper.Volume{{Margin: 1, Ends: now}}}
		if s.Diagnose(g, now); len(s.Alerts) > 0 {
			t.Fatalf("a healthy node: %+v", s.Alerts)
		}
		trouble(s)
		if s.Diagnose(g, now); len(s.Alerts) != 1 || s.Alerts[0].Code != code || !strings.Contains(string(guide), "| `"+code+"` |") {
			t.Errorf("%s: %+v, or the guide lacks it", code, s.Alerts)
		}
	}
}

func TestOnlyARealNetworksWorkCanBeTooLight(t *testing.T) {
	for name, c := range map[string]struct {
		period, work time.Duration
		leaves       uint64
		alerts       int
	}{
		"just under half":           {5 * time.Minute, 149 * time.Second, 900_000, 1},
		"just over half":            {5 * time.Minute, 151 * time.Second, 900_000, 0},
		"a rehearsal":               {10 * time.Second, 2 * time.Second, 12_000, 1},
		"no work done yet":          {5 * time.Minute, 0, 900_000, 0},
		"token work":                {5 * time.Minute, time.Millisecond, 4, 0},
		"a period spent on sealing": {200 * time.Millisecond, 99 * time.Millisecond, 600, 0},
	} {
		g := ledger.NewGenesis("test", time.Now(), c.period, ledger.Identity{})
		g.WorkLeaves = c.leaves
		s := &Status{Running: true, Role: p2p.RoleTime}
		s.Time = &timenode.Status{Member: true, Leader: &s.Peer, Work: c.work}
		if s.Diagnose(g, time.Now()); len(s.Alerts) != c.alerts {
			t.Errorf("%s: %+v", name, s.Alerts)
		}
	}
}

func TestAKeepersAlertsAreBounded(t *testing.T) {
	lost := keeper.Volume{Margin: -1, Ends: time.Now(), Upkeep: keeper.Upkeep{Problem: "no room"}}
	s := &Status{Running: true, Peers: make([]p2p.Peer, 1), Keeper: &keeper.Status{Volumes: slices.Repeat([]keeper.Volume{lost}, 500)}}
	if s.Diagnose(sim.NewGenesis(), time.Now()); len(s.Alerts) != 2*maxPerCode || s.Keeping().Problems != 500 {
		t.Errorf("%d alerts for %+v", len(s.Alerts), s.Keeping())
	}
}

func TestOnlyACurrentLedgerShowsThatANodeHasLeft(t *testing.T) {
	now := time.Now()
	for name, doubt := range map[string]func(*Status){
		"a deal":              func(s *Status) { s.Storage.Deals = 1 },
		"catching up":         func(s *Status) { s.Slots = 100 },
		"an old head":         func(s *Status) { s.HeadTime = now.Add(-24 * time.Hour) },
		"no slot since start": func(s *Status) { s.Started = now.Add(time.Second) },
	} {
		s := &Status{Running: true, HeadTime: now, Storage: &storagenode.Status{Leaving: true}}
		doubt(s)
		if s.Diagnose(sim.NewGenesis(), now); s.HasLeft() {
			t.Errorf("it has left despite %s", name)
		}
	}
}
