//go:build scale && linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

// These measure real processes. Run each once, with -benchtime 1x, on an idle machine.

type cost struct{ seconds, cpu, megabytes float64 }

// measure goes through GNU time, since a direct child would inherit this process's peak memory.
func measure(b *testing.B, cmd *exec.Cmd) cost {
	peak := filepath.Join(b.TempDir(), "peak")
	env := cmd.Env
	cmd = exec.CommandContext(b.Context(), "time", append([]string{"-f", "%M %U %S", "-o", peak, cmd.Path}, cmd.Args[1:]...)...)
	cmd.Env = env
	syscall.Sync() // so that nobody pays for earlier writes
	began := time.Now()
	if out, err := cmd.CombinedOutput(); err != nil {
		b.Fatalf("%v: %v\n%s", cmd.Args, err, out)
	}
	took := time.Since(began).Seconds()
	var kilobytes, user, system float64
	must.Get(fmt.Sscan(string(must.Get(os.ReadFile(peak))), &kilobytes, &user, &system))
	return cost{took, user + system, kilobytes * 1024 / 1e6}
}

func (c cost) report(b *testing.B, name string) {
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(c.seconds, name+"-s")
	b.ReportMetric(c.megabytes, name+"-MB")
}

func peakMegabytes(pid int) float64 {
	peak := regexp.MustCompile(`VmHWM:\s+(\d+)`).FindSubmatch(must.Get(os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))))
	return must.Get(strconv.ParseFloat(string(peak[1]), 64)) * 1024 / 1e6
}

func BenchmarkLightClient(b *testing.B) {
	l := newLab(b, "--storage", "6", "--period", "700ms")
	l.run(0, "put", writeNoise(b, l.path("source"), 1, 1<<30))
	l.run(0, "receipt", "source", "-o", l.path("receipt"))
	l.slots(155)
	measure(b, l.command("audit", l.path("receipt"), "--network", l.net.NetworkFile(), "--min-availability", "0", "--min-coverage", "0")).report(b, "audit")
}

func BenchmarkDealsOnOneNode(b *testing.B) {
	l := newLab(b, "--storage", "1", "--period", "90s")
	l.testnet("stop", "storage-0")
	config := must.Get(os.OpenFile(filepath.Join(l.net.Home("storage-0"), "config.toml"), os.O_WRONLY|os.O_APPEND, 0))
	must.Get(config.WriteString("max_deals = 1000\n"))
	check(b, config.Close())
	restart := func(deals int) {
		check(b, l.net.Stop(b.Context(), "storage-0"))
		began := time.Now()
		check(b, l.net.Start(b.Context(), "storage-0"))
		b.ReportMetric(time.Since(began).Seconds(), fmt.Sprintf("start-%d-s", deals))
	}
	restart(0)
	owner := must.Get(l.net.Owner("owner", client.Config{}))
	defer owner.Close()
	// Each deal has 64 full chunks, so each proof costs what any proof can.
	put := func(i int) {
		must.Get(owner.PutReader(b.Context(), fmt.Sprint(i), noise(uint64(i), 8<<20), client.PutOptions{Layout: client.Layout{Data: 1}, NoWait: true}))
	}
	stored := 0
	for _, deals := range []int{50, 500} {
		for ; stored < deals; stored++ {
			put(stored)
		}
		slot := l.testnet("status").Slots + 1
		must.Get(l.net.Await(bounded(b), func(s *testnet.Status) bool { return s.Slots >= slot }))
		for range deals / 10 {
			put(stored)
			stored++
		}
		await(b, "the round is over", func() bool { return l.node("storage-0").Health.Storage.Round.Slot >= slot })
		node := l.node("storage-0")
		round := node.Health.Storage.Round
		b.ReportMetric(float64(round.Accepted), fmt.Sprintf("answered-of-%d", round.Deals))
		b.ReportMetric(round.Latency.Seconds(), fmt.Sprintf("round-%d-s", deals))
		b.ReportMetric(peakMegabytes(node.PID), fmt.Sprintf("node-%d-MB", deals))
		restart(deals)
	}
	b.ReportMetric(0, "ns/op")
}

func BenchmarkNodes(b *testing.B) {
	for _, nodes := range []int{5, 50} {
		b.Run(fmt.Sprint(nodes), func(b *testing.B) {
			l := newLab(b, "--storage", fmt.Sprint(nodes-1), "--period", "5s")
			// Two volumes that are wide enough give nearly every node a deal with full chunks.
			data := min(nodes-2, 24)
			for _, name := range []string{"one", "two"} {
				l.run(0, "put", writeNoise(b, l.path(name), 1, int64(data)<<17), "--data", fmt.Sprint(data), "--parity", "1")
			}
			from := l.node("time-0").Slots
			await(b, "ten slots have passed", func() bool { return l.node("time-0").Slots >= from+10 })
			var proven, slots uint64
			for _, name := range []string{"one", "two"} {
				report := anyVerdict(l.shell, name, "--from", fmt.Sprint(from))
				for _, deal := range report.Deals {
					proven, slots = proven+deal.Proven, slots+deal.Slots
				}
				b.ReportMetric(100*report.Coverage, "%-coverage")
			}
			b.ReportMetric(float64(proven), fmt.Sprintf("proven-of-%d", slots))
			b.ReportMetric(0, "ns/op")
		})
	}
}

// A real time node, and hosts in this process that each hold a deal of one small chunk.
// They hear heads by gossip and answer as storage nodes do, but keep no ledger and serve no DHT.
func BenchmarkPeersOfATimeNode(b *testing.B) {
	const peers, perVolume, slots, period = 3000, 30, 3, 2 * time.Minute
	setup := must.Get(node.Prepare(b.TempDir(), nil))
	chain := sim.New(ledger.NewGenesis("peers", time.Now().Add(-period), period, setup.Node, setup.Node))
	updates := make([]ledger.Update, peers/perVolume)
	for i := range updates {
		holdings := map[string]ledger.Labels{}
		for j := range perVolume {
			holdings[fmt.Sprint(i*perVolume+j)] = sim.Extent("chunk", 1)
		}
		updates[i] = chain.Update(fmt.Sprint(i), 1000, holdings)
	}
	chain.Admit(updates...)
	chain.Answer(chain.State.Deals()[0], chain.State.Seed()) // which tags the chunk, before the hosts share it
	network := &p2p.Network{Genesis: chain.Genesis}
	home := must.Get(setup.Join(network, node.Config{}))
	db := must.Get(store.Open(home.Path(node.LedgerFile), chain.Genesis))
	check(b, errors.Join(db.Append(archive.Batch{Slots: chain.Slots}), db.Close()))

	timeNode := exec.CommandContext(b.Context(), shell{}.program(), "--home", home.Dir, "run", "--role", "time", "--listen", "/ip4/127.0.0.1/tcp/0")
	timeNode.Stderr = os.Stderr
	check(b, timeNode.Start())
	b.Cleanup(func() { _ = timeNode.Wait() })
	await(b, "the time node runs", func() bool {
		process, _ := home.Process()
		network.Bootstrap = process.Addresses
		return len(network.Bootstrap) > 0
	})

	// No slot admits anything, so each follows from its head.
	var state latest.Value[*ledger.State]
	state.Set(chain.State)
	var answering sync.WaitGroup
	defer answering.Wait()
	ctx, cancel := context.WithCancel(b.Context())
	defer cancel()
	var slowest latest.Value[time.Duration]
	var failed, cut atomic.Int64
	provers := make(chan struct{}, 2) // thousands at once would starve the hosts' keepalives
	var connected atomic.Bool
	hosts := make([]*p2p.Host, peers)
	parallel.Each(peers, 4, func(i int) {
		host := must.Get(p2p.NewHost(p2p.Config{Network: network, Key: sim.Key(fmt.Sprint(i))}))
		b.Cleanup(func() { host.Close() })
		var heard latest.Value[*ledger.Head]
		must.Get(host.JoinGossip(func(head *ledger.Head, _ ledger.Identity) bool { heard.Set(head); return true }))
		hosts[i] = host
		deal := chain.Deal(fmt.Sprint(i/perVolume), fmt.Sprint(i))
		await(b, "a host connects", func() bool { return host.Connect(ctx, setup.Node) == nil })
		answering.Go(func() {
			for latest.Sleep(ctx, period/4) {
				if len(host.Peers()) == 0 {
					cut.Add(1)
					if head, err := host.Remote(setup.Node).Head(ctx); err == nil {
						heard.Set(head)
					}
				}
			}
		})
		answering.Go(func() {
			for next := uint64(0); ; {
				head, err := heard.Await(ctx, func(head *ledger.Head) bool { return head != nil && head.Size >= next })
				if err != nil {
					return
				}
				next = head.Size + 1
				state.Update(func(s *ledger.State) *ledger.State {
					if s.Size()+1 == head.Size {
						return must.Get(s.Next(&ledger.Outline{Header: head.Tip.Last}))
					}
					return s
				})
				if !connected.Load() {
					continue
				}
				provers <- struct{}{}
				answers := p2p.Answers{Slot: head.Size, Answers: []p2p.Answer{{Deal: deal.ID, Proof: chain.Answer(deal, state.Get().Seed())}}}
				<-provers
				for ctx.Err() == nil && state.Get().Size() == head.Size {
					if _, err := p2p.Call(ctx, host, setup.Node, p2p.MethodAnswer, answers); err == nil {
						slowest.Update(func(d time.Duration) time.Duration { return max(d, time.Since(head.Time)) })
						break
					}
					failed.Add(1)
					latest.Sleep(ctx, time.Second)
				}
			}
		})
	})

	connected.Store(true)
	from := state.Get().Size() + 1
	var answered uint64
	for slot := from; slot < from+slots; slot++ {
		_, err := state.Await(bounded(b), func(s *ledger.State) bool { return s.Size() > slot })
		check(b, err)
		var run archive.Run
		await(b, "the slot is fetched", func() bool {
			run, err = hosts[0].Remote(setup.Node).Run(ctx, archive.RunRequest{Size: slot + 1, From: slot, Count: 1})
			return err == nil
		})
		proven, _, _ := run.Slots[0].Tally()
		answered += proven
	}
	if answered != peers*slots || cut.Load() > peers/100 {
		b.Errorf("%d of %d answers are in the ledger, and %d connections were cut", answered, peers*slots, cut.Load())
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(answered), fmt.Sprintf("answered-of-%d", peers*slots))
	b.ReportMetric(float64(failed.Load()), "retries")
	b.ReportMetric(float64(cut.Load()), "cut")
	b.ReportMetric(slowest.Get().Seconds(), "slowest-s")
	b.ReportMetric(peakMegabytes(timeNode.Process.Pid), "node-MB")
}
