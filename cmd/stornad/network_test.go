package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node/view"
	"github.com/storna/storna/testnet"
)

// These count missed slots, so they store little and do not run in parallel.

func TestStoreProveAuditAndRestore(t *testing.T) {
	l := newLab(t, "--storage", "3")
	const size = 20_000
	source := writeNoise(t, l.path("source"), 1, size)
	l.run(0, "put", source, "--name", "v")
	check(t, os.Remove(source))
	l.run(0, "receipt", "v", "-o", l.path("receipt"))
	l.slots(2)
	stranger := shell{t: t, home: l.path("no-home")}
	stranger.run(0, "audit", l.path("receipt"), "--network", l.net.NetworkFile(), "--save", l.path("cert"))

	stopped := l.testnet("stop", "storage-0").Slots
	l.run(0, "get", "v", l.path("out"))
	wantNoise(t, l.path("out"), 1, size)
	must.Get(l.net.Await(bounded(t), func(s *testnet.Status) bool { return s.Slots > stopped+10 }))
	started := l.testnet("start", "storage-0").Slots
	l.slots(3)
	report := asJSON[audit.Report](l.shell, 1, "audit", "v")
	if outages := dealOf(t, report, l.node("storage-0")).Outages; len(outages) != 1 || outages[0].From > stopped+1 || outages[0].To < stopped+10 || outages[0].To > started+1 {
		t.Errorf("stopped from slot %d to %d, and charged %+v", stopped, started, outages)
	}

	for _, path := range must.Get(filepath.Glob(filepath.Join(l.net.Home("storage-1"), "chunks/*/*/*"))) {
		writeNoise(t, path, 2, must.Get(os.Stat(path)).Size())
	}
	overwritten := l.testnet("status").Slots
	l.slots(2)
	last := l.testnet("down").Slots
	stranger.run(0, "verify", l.path("cert"), "--network", l.net.NetworkFile())
	stranger.run(3, "audit", l.path("receipt"), "--network", l.net.NetworkFile())

	if again := l.testnet("up"); again.Slots <= last {
		t.Errorf("the ledger went from %d slots to %d", last, again.Slots)
	}
	l.slots(1)
	l.testnet("stop", "time-0")
	report = anyVerdict(l.shell, "v")
	if outages := dealOf(t, report, l.node("storage-1")).Outages; len(outages) != 1 || outages[0].From > overwritten+1 || outages[0].To != report.To {
		t.Errorf("overwritten in slot %d, and charged %+v", overwritten, outages)
	}
	if outages := dealOf(t, report, l.node("storage-2")).Outages; len(outages) > 0 {
		t.Errorf("the untouched node is charged %+v", outages)
	}
	l.run(0, "get", "v", l.path("out"))
	wantNoise(t, l.path("out"), 1, size)
}

func TestTheLedgerOutlivesItsTimeNodes(t *testing.T) {
	l := newLab(t, "--time", "3", "--storage", "2", "--mirror", "1", "--period", "2s")
	l.run(0, "put", writeNoise(t, l.path("source"), 1, 1000), "--name", "v")
	l.run(0, "receipt", "v", "-o", l.path("receipt"))
	l.slots(1)
	nodes := l.testnet("status").Nodes
	check(t, l.net.Kill(t.Context(), nodes[slices.IndexFunc(nodes, func(n testnet.NodeStatus) bool { return n.Leader })].Name))
	killed := time.Now()
	l.slots(2)
	report := anyVerdict(l.shell, "v")
	for _, deal := range report.Deals {
		if deal.Slots-deal.Proven > 2 {
			t.Errorf("an honest node is charged %+v", deal.Outages)
		}
	}
	// The ledger's own dates say how long it paused.
	resumed := asJSON[view.Slot](l.shell, 0, "ledger", "show", fmt.Sprint(report.To-1)).Time
	if t.Log("slots resumed after", resumed.Sub(killed)); resumed.Sub(killed) > 6*time.Second {
		t.Error("that is over three periods")
	}

	for _, name := range []string{"time-0", "time-1", "time-2"} {
		check(t, l.net.Kill(t.Context(), name))
		check(t, os.RemoveAll(l.net.Home(name)))
	}
	l.net.Names = l.net.Names[3:]
	l.testnet("stop", "mirror-0")
	config := filepath.Join(l.net.Home("mirror-0"), "config.toml")
	check(t, os.WriteFile(config, bytes.Replace(must.Get(os.ReadFile(config)), []byte("role = 'mirror'"), []byte("role = 'time'"), 1), 0o600))
	l.testnet("start", "mirror-0")
	l.as(testnet.AdminHome).run(0, "admin", "handover", l.node("mirror-0").Peer.String())
	l.slots(1)
	after := anyVerdict(shell{t: t, home: l.path("no-home")}, l.path("receipt"), "--network", l.net.NetworkFile(), "--full")
	if after.Coverage > 0.9 || after.From != report.From {
		t.Errorf("the gap does not show: %+v", after)
	}
	for i, deal := range after.Deals {
		if deal.Slots-deal.Proven > report.Deals[i].Slots-report.Deals[i].Proven {
			t.Errorf("the handover cost a node %+v", deal.Outages)
		}
	}
	l.run(0, "ledger", "verify")
}

func TestDemo(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	source := filepath.Dir(writeNoise(t, filepath.Join(t.TempDir(), "folder", "file"), 1, 30_000))
	result := asJSON[testnet.DemoResult](shell{t: t, home: filepath.Join(dir, "unused")}, 0, "demo", source)
	if !result.Identical || result.Before.Verdict != audit.Pass || result.After.Verdict != audit.Fail {
		t.Errorf("%+v", result)
	}
	if healed := result.Healed; healed.Verdict != audit.Pass || healed.Replaced != 1 || healed.Margin != 1 || healed.Keepers[0].Peer != result.Keeper {
		t.Errorf("%+v", healed)
	}
	if left := must.Get(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
	if treediff.Compare(source, dir) == nil {
		t.Error("the demo's comparison cannot fail")
	}
}
