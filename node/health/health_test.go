package health

import (
	"os"
	"strings"
	"testing"
	"time"

	sim "github.com/storna/storna/internal/simulated"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/storagenode"
	"github.com/storna/storna/timenode"
)

func TestEachTroubleHasItsAlert(t *testing.T) {
	g, now := sim.NewGenesis(), time.Now()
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
		"disk":         func(s *Status) { s.Storage.DiskError = "I/O error" },
		"full":         func(s *Status) { s.Storage.Full = true },
		"damage":       func(s *Status) { s.Storage.Damage = []storagenode.Damage{{Chunks: 1}} },
		"missed":       func(s *Status) { s.Storage.Round.Deals = 1 },
		"slow-proofs":  func(s *Status) { s.Storage.Round.Latency = 4 * time.Minute },
	} {
		s := &Status{Running: true, HeadTime: now, Peers: make([]p2p.Peer, 1), Storage: &storagenode.Status{}}
		s.Time = &timenode.Status{Member: true, Leader: &s.Peer}
		if s.Diagnose(g, now); len(s.Alerts) > 0 {
			t.Fatalf("a healthy node: %+v", s.Alerts)
		}
		trouble(s)
		if s.Diagnose(g, now); len(s.Alerts) != 1 || s.Alerts[0].Code != code || !strings.Contains(string(guide), "| `"+code+"` |") {
			t.Errorf("%s: %+v, or the guide lacks it", code, s.Alerts)
		}
	}
}
