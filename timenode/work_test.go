package timenode

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// A member is a real time node whose work on the first slot lasts until it is released.
type member struct {
	*Node
	release        chan struct{}
	begun, stopped atomic.Int32
	skew           atomic.Int64
}

func startMembers(t *testing.T) (members []*member) {
	g := sim.NewGenesis()
	g.PeriodMS, g.TimeNodes = 200, slices.SortedFunc(slices.Values([]ledger.Identity{sim.ID("0"), sim.ID("1"), sim.ID("2")}), ledger.Identity.Compare)
	first := ledger.NewState(g).Seed()
	var running sync.WaitGroup
	var bootstrap []string
	for _, name := range []string{"0", "1", "2"} {
		m := &member{release: make(chan struct{})}
		network := &p2p.Network{Genesis: g, Bootstrap: slices.Clone(bootstrap)}
		host := must.Get(p2p.NewHost(p2p.Config{Network: network, Role: p2p.RoleTime, Key: sim.Key(name), Listen: []string{"/ip4/127.0.0.1/tcp/0"}}))
		db := must.Get(store.Open(filepath.Join(t.TempDir(), "ledger.db"), g))
		t.Cleanup(func() { host.Close(); db.Close() })
		m.Node = must.Get(New(Config{
			Host: host, Replica: must.Get(replica.New(replica.Config{Host: host, Store: db})), Key: sim.Key(name), Dir: t.TempDir(),
			Now: func() time.Time { return time.Now().Add(time.Duration(m.skew.Load())) },
		}))
		m.prove = func(ctx context.Context, _ poet.Params, seed tree.Hash) (tree.Hash, poet.Proof, error) {
			if seed == first {
				m.begun.Add(1)
				select {
				case <-m.release:
				case <-ctx.Done():
					m.stopped.Add(1)
				}
			}
			return g.Work().Prove(ctx, seed)
		}
		if err := host.Start(); err != nil {
			t.Fatal(err)
		}
		members, bootstrap = append(members, m), append(bootstrap, host.ListenAddresses()...)
	}
	t.Cleanup(running.Wait)
	for _, m := range members {
		running.Go(func() { m.config.Replica.Run(t.Context()) })
		running.Go(func() {
			if err := m.Run(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	return members
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); latest.Sleep(t.Context(), 10*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

// elect moves the lead to m, and waits until its work has begun.
func (m *member) elect(t *testing.T, members []*member) {
	t.Helper()
	await(t, "the lead has moved", func() bool {
		for _, other := range members {
			if other != m && other.position().Leader {
				_ = other.group.Get().raft.LeadershipTransferToServer(raft.ServerID(m.id.String()), raft.ServerAddress(m.id.String())).Error()
			}
		}
		return m.position().Leader && m.begun.Load() > 0
	})
}

// wantSealed waits for the first slot. By then nobody may have begun its work twice, or still be at it.
func wantSealed(t *testing.T, members []*member) {
	t.Helper()
	for _, m := range members {
		await(t, "the slot is sealed", func() bool { return m.store.View().Signed() > 0 })
		await(t, "the work has stopped", func() bool {
			select {
			case <-m.release:
				return true
			default:
				return m.stopped.Load() == m.begun.Load()
			}
		})
		if m.begun.Load() > 1 || len(m.config.Replica.Status().Conflicts) > 0 {
			t.Errorf("%s began the work %d times; %+v", m.id.Short(), m.begun.Load(), m.config.Replica.Status())
		}
	}
}

func TestTheWorkOutlastsALeadership(t *testing.T) {
	for name, c := range map[string]struct {
		leaders  []int
		finisher int
	}{
		"the same node leads again":     {[]int{0, 1, 0}, 0},
		"the old leader finishes first": {[]int{0, 1}, 0},
		"the new leader finishes first": {[]int{0, 1}, 1},
		"the lead moves twice":          {[]int{0, 1, 2}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			members := startMembers(t)
			for _, leader := range c.leaders {
				members[leader].elect(t, members)
			}
			close(members[c.finisher].release)
			wantSealed(t, members)
		})
	}
}

func TestASecondElectionStartsNoSecondWork(t *testing.T) {
	starts := 0
	l := &leader{Node: newTestNode(t, sim.NewGenesis(), nil), startWork: func(*ledger.State) { starts++ }}
	deposed, cancel := context.WithCancel(t.Context())
	cancel()
	for range 2 {
		if _, err := l.work(deposed, l.state()); !errors.Is(err, context.Canceled) || starts != 1 {
			t.Fatalf("%d starts, %v", starts, err)
		}
	}
}

func TestARefusedSlotKeepsItsWork(t *testing.T) {
	t.Parallel()
	members := startMembers(t)
	members[0].elect(t, members)
	for i, m := range members {
		m.skew.Store(int64(time.Duration(i) * time.Hour))
	}
	close(members[0].release)
	await(t, "the slot is refused", func() bool {
		return slices.ContainsFunc(members, func(m *member) bool { return m.Status().Failure != "" })
	})
	for _, m := range members {
		m.skew.Store(0)
	}
	wantSealed(t, members)
}

func TestOnlyAMembersValidWorkOnTheOpenSlotIsTaken(t *testing.T) {
	t.Parallel()
	members := startMembers(t)
	to, from := members[0], members[1].config.Host
	to.elect(t, members)
	workOn := func(seed tree.Hash) work {
		root, proof, err := to.genesis.Work().Prove(t.Context(), seed)
		return work{Seed: seed, Root: must.Get(root, err), Proof: proof}
	}
	good, other := workOn(to.state().Seed()), workOn(tree.Hash{})
	stranger := must.Get(p2p.NewHost(p2p.Config{Network: &p2p.Network{Genesis: to.genesis, Bootstrap: to.config.Host.ListenAddresses()}}))
	defer stranger.Close()
	for _, c := range []struct {
		from *p2p.Host
		work work
		want error
	}{
		{stranger, good, p2p.Denied},
		{from, other, p2p.Conflict},
		{from, work{Seed: good.Seed, Root: other.Root, Proof: other.Proof}, p2p.Invalid},
		{from, work{Seed: good.Seed, Root: good.Root}, p2p.Invalid},
	} {
		if _, err := p2p.Call(t.Context(), c.from, to.id, methodWork, c.work); !errors.Is(err, c.want) || to.finished.Get() != nil {
			t.Errorf("%v, want %v", err, c.want)
		}
	}
	must.Get(p2p.Call(t.Context(), from, to.id, methodWork, good))
	wantSealed(t, members)
}

// Its period is an hour, so any wait that is not for an answer outlasts the test.
// elect makes a node lead that has been up for long, unlike one that runGroup starts. The group has agreed on slots so far.
func elect(t *testing.T, n *Node, slots uint64) {
	n.update(func(s *Status) { s.Waiting = false })
	group := &group{generation: n.genesis.ID(), machine: &machine{ctx: t.Context(), node: n}}
	group.machine.floor.Store(slots)
	stop := must.Get(n.startRaft(t.Context(), group, n.genesis.TimeNodes, false))
	var tasks sync.WaitGroup
	t.Cleanup(func() { _ = stop(); tasks.Wait() })
	<-group.raft.LeaderCh()
	l := &leader{Node: n, group: group, startWork: func(state *ledger.State) { tasks.Go(func() { n.doWork(t.Context(), group, state) }) }}
	l.start(t.Context(), &tasks)
}

func withARegular(period time.Duration) *sim.Chain {
	g := sim.NewGenesis()
	g.PeriodMS, g.FoundedMS = uint64(period.Milliseconds()), uint64(time.Now().Add(-24*time.Hour).UnixMilli())
	chain := sim.New(g)
	chain.Admit(chain.Update("v", 9, holdings{"regular": sim.Extent("a", 1), "gone": sim.Extent("b", 1)}))
	chain.Run(1, "gone")
	return chain
}

func TestALeaderThatCatchesUpLateStillWaitsForAnswers(t *testing.T) {
	t.Parallel()
	const period = time.Second
	chain := withARegular(period)
	n := newTestNode(t, chain.Genesis, nil)
	elect(t, n, chain.State.Size())
	<-time.After(period) // its disk is slow
	caughtUp := time.Now()
	if err := n.store.Append(archive.Batch{Slots: chain.Slots, Head: chain.Head()}); err != nil {
		t.Fatal(err)
	}
	await(t, "the slot is sealed", func() bool { return n.store.View().Signed() >= 3 })
	if waited := time.Since(caughtUp); waited < period/2 {
		t.Errorf("the storage nodes had only %v", waited)
	}
}

func TestANewLeaderWaitsOnlyForThoseWhoAnsweredLast(t *testing.T) {
	t.Parallel()
	chain := withARegular(time.Hour)
	n := newTestNode(t, chain.Genesis, nil)
	if err := n.store.Append(archive.Batch{Slots: chain.Slots, Head: chain.Head()}); err != nil {
		t.Fatal(err)
	}
	elect(t, n, 0)
	must.Get(n.awaitWork(t.Context(), chain.State))

	deal := chain.Deal("v", "regular")
	answer := p2p.Answer{Deal: deal.ID, Proof: chain.Answer(deal, chain.State.Seed())}
	must.Get(n.intake.receive(t.Context(), sim.ID("regular"), p2p.Answers{Slot: 2, Answers: []p2p.Answer{answer}}))
	await(t, "the slot is sealed", func() bool { return n.store.View().Signed() == 3 })
	if missed := must.Get(n.store.Missed(deal.ID, ledger.Span{From: 0, To: 2})); len(missed) > 0 {
		t.Errorf("the node that answered is charged %v", missed)
	}
}
