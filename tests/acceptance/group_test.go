package acceptance

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

func (c *cluster) admin(change node.RosterChange, name string) (*ledger.Head, error) {
	return c.Home(testnet.AdminHome).ChangeRoster(c.t.Context(), change, c.id(name).String(), node.AdminOptions{})
}

func (c *cluster) leader() (leader string) {
	await(c.t, "there is a leader", func() bool {
		for _, name := range c.Running() {
			if c.status(name).Leads() {
				leader = name
			}
		}
		return leader != ""
	})
	return leader
}

func (c *cluster) wantNoConflict() {
	for _, name := range c.Running() {
		if status := c.status(name); len(status.Conflicts) > 0 || status.Superseded {
			c.t.Errorf("%s has seen two histories", name)
		}
	}
}

func TestALedgerGrowsToThreeTimeNodesAndLosesItsFounder(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := up(t, testnet.Plan{Time: 1, Storage: 1, Period: quick / 2})
		owner := c.owner()
		put(t, owner, "v", []byte("x"))
		receipt := must.Get(owner.Receipt(t.Context(), "v"))
		awaitProving(t, owner, "v")
		early := must.Get(owner.Audit(t.Context(), "v", audit.Options{Samples: 20, Certify: true})).Certificate
		// Raft's log is compacted by then, so the newcomers must get the slots by sync.
		await(t, "raft has taken a snapshot", func() bool {
			return c.Size() > 20 && len(must.Get(filepath.Glob(filepath.Join(c.Net.Home("time-0"), "time/raft-*/snapshots/*/state.bin")))) > 0
		})

		for _, name := range []string{"second", "third"} {
			c.join(name, c.Network, "role", "time")
			c.awaitAlert(name, "not-a-member")
			must.Get(c.admin(node.AddTimeNode, name))
		}
		if _, err := c.admin(node.AddTimeNode, "storage-0"); !errors.Is(err, fault.ErrInput) {
			t.Errorf("adding a node that does not keep time: %v", err)
		}
		if _, err := c.admin(node.Handover, "third"); !errors.Is(err, fault.ErrInput) {
			t.Errorf("handing over a healthy ledger: %v", err)
		}
		leader := c.leader()
		if head := must.Get(c.admin(node.RemoveTimeNode, leader)); len(head.Members) != 2 {
			t.Fatal(head.Members)
		}
		c.awaitAlert(leader, "not-a-member")
		c.AwaitSlots(2)
		c.Stop(leader)
		c.AwaitSlots(2)
		put(t, owner, "v", []byte("y"))
		awaitProving(t, owner, "v")
		if report := must.Get(c.Client(client.Config{}).AuditReceipt(t.Context(), receipt, lenient())); !passesUnlessDown(report) {
			t.Errorf("the old receipt: %+v", report)
		}
		must.Get(audit.Verify(c.Network.Genesis, early, time.Now(), lenient()))
		c.wantNoConflict()
	})
}

func TestAMinoritySealsNothing(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := up(t, testnet.Plan{Time: 3, Storage: 1, Period: quick})
		leader := c.leader()
		others := slices.DeleteFunc([]string{"time-0", "time-1", "time-2"}, func(name string) bool { return name == leader })
		c.Stop(others[0])
		c.AwaitSlots(2)
		c.Stop(others[1])
		size := c.Size()
		c.awaitAlert(leader, "no-leader")
		if c.Size() > size+1 { // one head may have been on its way
			t.Fatalf("one node of three went from %d slots to %d", size, c.Size())
		}
		c.Start(others[0])
		c.AwaitSlots(2)
		c.wantNoConflict()
	})
}

func TestOnlyMembersReachTheGroup(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 0)
		stranger, leader := host(t, c.Network, "", nil), c.id("time-0")
		head := must.Get(stranger.Remote(leader).Head(t.Context()))
		if _, err := p2p.Call(t.Context(), stranger, leader, p2p.MethodCosign, head.Commitment); !errors.Is(err, p2p.Denied) {
			t.Errorf("cosign: %v", err)
		}
		name := filepath.Base(must.Get(filepath.Glob(filepath.Join(c.Net.Home("time-0"), "time/raft-*")))[0])
		stream := must.Get(stranger.DialStream(t.Context(), leader, "raft/"+name[len("raft-"):]))
		defer stream.Close()
		check(t, stream.SetDeadline(time.Now().Add(3*time.Second))) // raft itself would wait longer for a request
		if _, err := stream.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("the raft stream was not closed at once: %v", err)
		}
	})
}

// backUp copies a running node's home, and returns what puts the copy back once the node is stopped.
func (c *cluster) backUp(name string) (restore func()) {
	home, backup := c.Net.Home(name), filepath.Join(c.t.TempDir(), "backup")
	c.Stop(name)
	check(c.t, os.CopyFS(backup, os.DirFS(home)))
	c.Start(name)
	return func() { check(c.t, errors.Join(os.RemoveAll(home), os.Rename(backup, home))) }
}

func TestATimeNodeRestoredFromABackupAsksBeforeItSigns(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		restore := c.backUp("time-0")
		c.AwaitSlots(5)
		c.Stop("time-0")
		reached := c.Size()
		c.Stop("storage-0")
		restore()

		c.Start("time-0")
		old := c.Size()
		await(t, "it says that it is waiting", func() bool {
			return strings.Contains(c.Log(), "signing nothing until")
		})
		if !c.hasAlert("time-0", "waiting") || c.Size() != old || old >= reached {
			t.Fatalf("alone, it went from %d slots to %d", old, c.Size())
		}
		c.Start("storage-0")
		c.AwaitSlots(3)
		c.wantNoConflict()
	})
}

func TestAForkRaisesAnAlarmAndLeavesEvidence(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		restore := c.backUp("time-0")
		c.AwaitSlots(3)
		witness := c.Client(client.Config{Dir: t.TempDir()})
		seen := must.Get(witness.Head(t.Context())).Size
		c.Stop("time-0", "storage-0")
		restore()
		check(t, c.TryStart("time-0", node.RunOptions{Alone: true}))
		await(t, "the fork is the longer history", func() bool { return c.Size() > seen+2 })
		if _, err := witness.Head(t.Context()); !errors.Is(err, ledger.RuleHistory) {
			t.Errorf("a client that saw the first history: %v", err)
		}
		c.Start("storage-0")
		c.awaitAlert("storage-0", "conflict")
		c.Stop("storage-0", "time-0")
		if c.Start("storage-0"); !c.hasAlert("storage-0", "conflict") {
			t.Error("a restart cleared the alarm")
		}
	})
}

func TestOneBootstrapAddressIsEnoughAndCanThenGo(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := up(t, testnet.Plan{Time: 1, Storage: 1, Mirror: 1, Period: quick})
		narrow := &p2p.Network{Genesis: c.Network.Genesis, Bootstrap: c.Network.Bootstrap[2:], Transport: c.Network.Transport} // the mirror
		c.join("newcomer", narrow, "role", "storage")
		c.AwaitSlots(2)
		config := client.Config{Network: narrow, Secret: new(client.NewSecret()), Dir: t.TempDir()}
		owner := must.Get(client.New(config))
		if result := put(t, owner, "v", []byte("x")); len(result.Deals) != 2 {
			t.Fatalf("found only %v", result.Deals)
		}
		check(t, owner.Close())

		c.Stop("mirror-0", "newcomer")
		c.Start("newcomer", "role", "storage") // on a new port
		awaitProving(t, c.Client(config), "v")
		c.Stop("storage-0")
		wantBack(t, c.Client(config), "v", []byte("x"))
	})
}

func TestAStorageNodeBoundsItsHistory(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := up(t, testnet.Plan{Time: 1, Mirror: 1, Period: 100 * time.Millisecond})
		c.AwaitSlots(30)
		c.join("late", c.Network, "role", "storage", "keep_history", "1s")
		c.AwaitSlots(1)
		owner := c.owner()
		put(t, owner, "v", []byte("x"))
		first := awaitProving(t, owner, "v").From
		await(t, "the deal's first slots are pruned", func() bool { return c.status("late").FirstFull > first })
		if status := c.status("late"); status.Stored-status.FirstFull > 12 || c.status("mirror-0").FirstFull > 0 {
			t.Errorf("it keeps slots %d to %d", status.FirstFull, status.Stored)
		}
		c.Stop("time-0")
		must.Get(owner.Audit(t.Context(), "v", lenient()))
		if !must.Get(c.Home("late").Check(t.Context(), false)).Clean {
			t.Error("a pruned ledger fails fsck")
		}
	})
}
