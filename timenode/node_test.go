package timenode

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/durable/faults"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
)

type holdings = map[string]ledger.Labels

func newTestNode(t testing.TB, g *ledger.Genesis, now func() time.Time) *Node {
	host := must.Get(p2p.NewHost(p2p.Config{Network: &p2p.Network{Genesis: g}, Role: p2p.RoleTime, Key: sim.Key("time"), Listen: []string{"/ip4/127.0.0.1/tcp/0"}}))
	db := must.Get(store.Open(filepath.Join(t.TempDir(), "ledger.db"), g))
	t.Cleanup(func() { host.Close(); db.Close() })
	return must.Get(New(Config{Host: host, Replica: must.Get(replica.New(replica.Config{Host: host, Store: db})), Key: sim.Key("time"), Dir: t.TempDir(), Now: now}))
}

func TestClockStepsNeitherStopNorHurryTheLedger(t *testing.T) {
	g := sim.NewGenesis()
	g.PeriodMS = 100
	var step atomic.Int64
	n := newTestNode(t, g, func() time.Time { return time.Now().Add(time.Duration(step.Load())) })
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	began := time.Now()
	running.Go(func() {
		if err := n.Run(ctx); err != nil {
			t.Error(err)
		}
	})
	var last time.Time
	for i, offset := range []time.Duration{-time.Hour, time.Hour, 0, 0} {
		head := must.Get(n.store.Await(ctx, func(v archive.View) bool { return v.Signed() >= uint64(3*i+3) })).Head
		if !head.Time.After(last) || time.Duration(head.Size)*g.Period() > time.Since(began) {
			t.Fatalf("%d slots after %v, the last dated %v", head.Size, time.Since(began), head.Time)
		}
		last = head.Time
		step.Store(int64(offset))
	}
}

func TestAMemberSignsOnlyItsOwnLedgerAtAPlausibleTime(t *testing.T) {
	chain, fork := sim.New(sim.NewGenesis()), sim.New(sim.NewGenesis())
	chain.Run(1)
	fork.Admit(fork.Update("v", 9, holdings{"a": sim.Extent("a", 1)}))
	now := chain.Now()
	n := newTestNode(t, chain.Genesis, func() time.Time { return now })
	if err := n.store.Append(archive.Batch{Slots: chain.Slots}); err != nil {
		t.Fatal(err)
	}
	cosign := func(at ledger.Commitment) error {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		_, err := n.cosign(ctx, n.id, at)
		return err
	}
	if cosign(chain.State.Commitment()) == nil {
		t.Error("it signed before asking its peers")
	}
	n.update(func(s *Status) { s.Waiting = false })
	if err := cosign(chain.State.Commitment()); err != nil {
		t.Error(err)
	}
	if cosign(fork.State.Commitment()) == nil || cosign(ledger.Commitment{Size: 2}) == nil {
		t.Error("it signed a head that it does not have")
	}
	for skew, approved := range map[time.Duration]bool{0: true, time.Minute: false, -time.Minute: false} {
		now = chain.Now().Add(skew)
		if _, err := n.approve(t.Context(), n.id, chain.State.Last()); (err == nil) != approved {
			t.Errorf("with its clock off by %v: %v", skew, err)
		}
		if err := cosign(chain.State.Commitment()); (err == nil) != (skew >= 0) {
			t.Errorf("cosigning with its clock off by %v: %v", skew, err)
		}
	}
}

func TestAnAcknowledgedUpdateSurvivesAnyFailedWrite(t *testing.T) {
	chain := sim.New(sim.NewGenesis())
	update := chain.Update("v", 9, holdings{"a": sim.Extent("a", 1)})
	faults.Each(t, func(t *testing.T, disk durable.Disk) {
		dir := filepath.Join(t.TempDir(), "pending")
		p, err := openPool(dir, disk)
		if err != nil {
			p = must.Get(openPool(dir, disk))
		}
		if p.add(archive.View{State: chain.State}, update) != nil {
			if err := p.add(archive.View{State: chain.State}, update); err != nil {
				t.Fatal(err)
			}
		}
		if taken := must.Get(openPool(dir, durable.Disk{})).take(func() archive.View { return archive.View{State: chain.State} }); len(taken) != 1 {
			t.Fatalf("%d updates after a restart", len(taken))
		}
	})
}

func TestThePoolTakesNoMoreThanASlotCan(t *testing.T) {
	for limits, want := range map[ledger.Limits]error{
		{Deals: 1, Ranges: 9, RecordBytes: 9999}: p2p.Full,
		{Deals: 9, Ranges: 9, RecordBytes: 1500}: p2p.Busy,
	} {
		g := sim.NewGenesis()
		g.Limits = limits
		chain, p := sim.New(g), must.Get(openPool(t.TempDir(), durable.Disk{}))
		add := func(volume string, chunks uint32) error {
			return p.add(archive.View{State: chain.State}, chain.Update(volume, 9, holdings{"a": sim.Extent(volume, chunks)}))
		}
		if err := errors.Join(add("v", 1), add("v", 1)); err != nil {
			t.Fatal(err)
		}
		if rival, other := add("v", 2), add("w", 1); !errors.Is(rival, p2p.Conflict) || !errors.Is(other, want) {
			t.Errorf("%+v: %v; %v", limits, rival, other)
		}
	}
}

func TestBadProofsGetThreeTries(t *testing.T) {
	chain := sim.New(sim.NewGenesis())
	chain.Admit(chain.Update("v", 9, holdings{"a": sim.Extent("a", 1), "b": sim.Extent("b", 1)}))
	n := newTestNode(t, chain.Genesis, nil)
	if err := n.store.Append(archive.Batch{Slots: chain.Slots}); err != nil {
		t.Fatal(err)
	}
	deal := chain.Deal("v", "a")
	send := func(from string, proof []byte) int {
		return len(must.Get(n.intake.receive(t.Context(), sim.ID(from), p2p.Answers{Slot: 1, Answers: []p2p.Answer{{Deal: deal.ID, Proof: proof}}})))
	}
	good := chain.Answer(deal, chain.State.Seed())
	if send("b", good) != 1 || n.intake.current().attempts[deal.ID] > 0 {
		t.Error("another node answered for the deal, or used up its tries")
	}
	if send("a", nil)+send("a", nil)+send("a", nil)+send("a", good) != 4 || len(n.intake.verified(1)) > 0 {
		t.Error("a fourth try was verified")
	}
}
