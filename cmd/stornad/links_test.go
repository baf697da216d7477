//go:build root && linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
)

// shape holds a host's link to a rate each way, behind a home router's deep queue.
func (n *internet) shape(name string, megabits int) {
	const queue = "tc qdisc replace dev %s root tbf rate %dmbit burst 16kb latency 400ms"
	n.in("hub", queue, name, megabits)
	// Cubic, the usual default, fills that queue.
	n.in(name, queue+"; ip route change 198.18.0.0/24 dev eth0 congctl cubic", "eth0", megabits)
}

// A linkLab is an owner and storage nodes, each on a host of its own.
type linkLab struct {
	*internet
	owner   shell
	storage []string
}

func newLinkLab(t testing.TB, period time.Duration, nodes int) *linkLab {
	l := &linkLab{internet: newInternet(t)}
	l.found(period, "time")
	for i := range nodes {
		l.storage = append(l.storage, fmt.Sprint("storage", i))
		l.addNode(l.storage[i], "storage")
	}
	l.addHost("owner")
	l.owner = l.join("owner")
	await(t, "all nodes can be found", func() bool { return len(asJSON[[]p2p.Peer](l.owner, 0, "peers")) == nodes+1 })
	return l
}

// loseChunks empties the disk of a node that holds part of a volume.
func (l *linkLab) loseChunks() {
	for _, name := range l.storage {
		if files := must.Get(filepath.Glob(filepath.Join(l.shell(name).home, node.ChunksDir, "*", "*", "*"))); len(files) > 0 {
			for _, file := range files {
				check(l.t, os.Remove(file))
			}
			return
		}
	}
	l.t.Fatal("no node has chunks")
}

// get restores the volume that many times at once. The time it returns leaves out the comparison of the files.
func (l *linkLab) get(readers int, size int64, flags ...string) time.Duration {
	out := func(i int) string { return filepath.Join(l.dir, fmt.Sprint("out", i)) }
	began := time.Now()
	check(l.t, parallel.First(parallel.Try(readers, readers, func(i int) error {
		if code, _, stderr := l.owner.try(append([]string{"get", "v", out(i)}, flags...)...); code != 0 || strings.Contains(stderr, "repair") {
			return fmt.Errorf("get: exit code %d: %s", code, stderr)
		}
		return nil
	})))
	took := time.Since(began)
	for i := range readers {
		wantNoise(l.t, out(i), 1, size)
	}
	return took
}

func (l *linkLab) wantNoMissedSlot() {
	for _, deal := range anyVerdict(l.owner, "v").Deals {
		if deal.Proven < deal.Slots {
			l.t.Errorf("node %s missed %+v", deal.Provider.Short(), deal.Outages)
		}
	}
}

func (l *linkLab) wantWhole() {
	for _, name := range l.storage {
		l.shell(name).run(0, "fsck")
	}
}

// A slowSide is whose links are slow, and how slow.
type slowSide struct {
	side     string
	megabits int
}

func (s slowSide) String() string { return fmt.Sprintf("%s-%dMbit", s.side, s.megabits) }

var slowSides = []slowSide{{"owner", 1}, {"nodes", 1}, {"owner", 3}, {"nodes", 3}, {"owner", 10}, {"nodes", 10}}

// transfer stores, restores and repairs what the links carry in about the given time. It returns the share of them that each used.
func (s slowSide) transfer(t testing.TB, period, lasting time.Duration) (shares map[string]float64) {
	// The seventh node is there for a share to be moved to, wrongly.
	l := newLinkLab(t, period, 7)
	small := writeNoise(t, filepath.Join(l.dir, "small"), 1, 1)
	l.owner.run(0, "put", small, "--name", "v", "--data", "4", "--parity", "2")
	link := float64(s.megabits) * 1e6 / 8
	slow, capacity := []string{"owner"}, link
	if s.side == "nodes" {
		slow, capacity = l.storage, 6*link
	}
	for _, name := range slow {
		l.shape(name, s.megabits)
	}
	size := int64(capacity * lasting.Seconds())
	source := writeNoise(t, filepath.Join(l.dir, "v"), 1, size)
	shares = map[string]float64{}
	timed := func(name string, capacity float64, run func() (bytes float64)) {
		began := time.Now()
		bytes := run()
		shares[name] = bytes / time.Since(began).Seconds() / capacity
	}
	timed("put", capacity, func() float64 {
		return float64(asJSON[client.PutResult](l.owner, 0, "put", source, "--no-wait").Uploaded)
	})
	l.owner.run(0, "ls", "v") // waits for the slot
	shares["get"] = float64(size) / l.get(1, size).Seconds() / capacity
	shares["four-gets"] = float64(4*size) / l.get(4, size).Seconds() / capacity
	l.wantNoMissedSlot()

	l.loseChunks()
	before := l.counter("owner", "rx_bytes")
	timed("repair", link, func() float64 {
		result := asJSON[client.RepairResult](l.owner, 0, "repair", "v")
		if len(result.Moves) > 0 || result.Uploaded < uint64(size/4) {
			t.Errorf("%+v", result)
		}
		// The slowest link is the mended node's, or else the owner's, on which the test reads count as overhead.
		if s.side == "nodes" {
			return float64(result.Uploaded)
		}
		return float64(size)
	})
	if s.side == "owner" {
		shares["repair-received"] = shares["repair"] * float64(l.counter("owner", "rx_bytes")-before) / float64(size)
	}
	l.wantWhole()
	return shares
}

func TestSlowLinks(t *testing.T) {
	t.Parallel()
	for _, s := range slowSides {
		t.Run(s.String(), func(t *testing.T) {
			t.Parallel()
			s.transfer(t, 15*time.Second, 5*time.Second) // all these networks share one machine
		})
	}
}

// The baseline is the links' own rate, headers and all.
func BenchmarkSlowLinks(b *testing.B) {
	for _, s := range slowSides {
		b.Run(s.String(), func(b *testing.B) {
			lasting := 40 * time.Second
			if s.megabits == 1 {
				lasting = time.Minute // a repair's test reads alone take 9 seconds there
			}
			for name, share := range s.transfer(b, 5*time.Second, lasting) {
				b.ReportMetric(share, name+"/link")
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// during runs a command, and cuts a host off for a minute once the owner has moved some megabytes for it.
func (l *linkLab) during(cut string, run func()) {
	carried := func() int { return l.counter("owner", "tx_bytes") + l.counter("owner", "rx_bytes") }
	before, done := carried(), make(chan struct{})
	go func() {
		defer close(done)
		run()
	}()
	await(l.t, "the transfer is under way", func() bool { return carried() > before+4e6 })
	l.in("hub", "ip link set %s down", cut)
	from := l.status("time").Slots
	l.awaitSlot("time", from+uint64(time.Minute/outagePeriod)+1)
	select {
	case <-done:
		l.t.Error("the command ended while the link was down")
	default:
	}
	l.in("hub", "ip link set %s up", cut)
	<-done
}

const outagePeriod = 5 * time.Second

func TestALinkDownForAMinute(t *testing.T) {
	t.Parallel()
	const size = 16 << 20
	stored := func(t *testing.T, nodes int, layout ...string) *linkLab {
		t.Parallel()
		l := newLinkLab(t, outagePeriod, nodes)
		l.owner.run(0, append([]string{"put", writeNoise(t, filepath.Join(l.dir, "v"), 1, size)}, layout...)...)
		l.shape("owner", 20)
		return l
	}
	for _, cut := range []string{"owner", "storage0"} {
		t.Run("put from a pipe, without "+cut, func(t *testing.T) {
			t.Parallel()
			l := newLinkLab(t, outagePeriod, 2)
			l.shape("owner", 20)
			put := l.owner.command("put", "-", "--name", "v")
			put.Stdin = noise(1, size)
			l.during(cut, func() {
				if out, err := put.CombinedOutput(); err != nil {
					t.Errorf("%v: %s", err, out)
				}
			})
			l.get(1, size)
		})
	}
	t.Run("get", func(t *testing.T) {
		l := stored(t, 2)
		l.during("owner", func() { l.get(1, size) })
	})
	t.Run("repair", func(t *testing.T) {
		l := stored(t, 3, "--data", "1", "--parity", "1")
		l.loseChunks()
		l.during("owner", func() {
			if result := asJSON[client.RepairResult](l.owner, 0, "repair", "v"); len(result.Moves) > 0 || result.Uploaded < size {
				t.Errorf("%+v", result)
			}
		})
		l.wantWhole()
	})
}

// A limit can only be kept by taking long enough, however fast the machine is.
func TestRateLimits(t *testing.T) {
	t.Parallel()
	const size, limit = 3 << 20, "512KiB"
	l := newLinkLab(t, 2*time.Second, 0)
	wantSlow := func(what string, run func()) {
		began := time.Now()
		if run(); time.Since(began) < 5*time.Second {
			t.Errorf("%s took only %v", what, time.Since(began))
		}
	}
	join := func(name string, settings ...string) {
		l.addHost(name)
		l.join(name)
		l.run(name, "storage", settings...)
		l.storage = append(l.storage, name)
		await(t, name+" can be found", func() bool { return len(asJSON[[]p2p.Peer](l.owner, 0, "peers")) == len(l.storage)+1 })
	}
	put := func(seed uint64, flags ...string) {
		l.owner.run(0, append([]string{"put", writeNoise(t, filepath.Join(l.dir, "v"), seed, size), "--no-wait"}, flags...)...)
	}
	join("limited", "--limit-upload", limit, "--limit-download", limit)
	wantSlow("a put to a limited node", func() { put(1, "--data", "1", "--parity", "0") })
	l.owner.run(0, "ls", "v") // waits for the slot
	wantSlow("a get from it", func() { l.get(1, size) })
	l.wantNoMissedSlot()

	join("free")
	l.owner.run(0, "repair", "v", "--replace", l.status("limited").Peer.String())
	wantSlow("a limited get", func() { l.get(1, size, "--limit-download", limit) })
	wantSlow("a limited put", func() { put(2, "--limit-upload", limit) })
}
