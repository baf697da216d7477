//go:build crash

package acceptance

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

// unhurried keeps a busy machine from making nodes miss so many slots that a keeper acts on it.
const unhurried = 2 * quick

func TestTwoKeepersMendCatchUpAndRenew(t *testing.T) {
	t.Parallel()
	c := planned(t, testnet.Plan{Time: 1, Storage: 4, Keepers: 2, Period: unhurried})
	c.StartAll("scrub_every", "1s")
	owner, options := c.owner(), client.PutOptions{Layout: client.Layout{Data: 2, Parity: 2}, Term: 30 * unhurried, Keep: &client.Policy{Last: 1}}
	c.kept(owner, noise(1, 600_000), options, time.Hour)
	whole := func(name string) func() bool {
		return func() bool { c.AwaitSlots(1); return must.Get(c.Home(name).Check(t.Context(), false)).Clean }
	}
	c.spoil(1, "storage-0")
	await(t, "the rot is mended", whole("storage-0"))
	c.wipe("storage-1")
	await(t, "the empty disk is filled", whole("storage-1"))

	// The put prunes, so catching up drops labels too.
	c.awaitHealed(owner)
	c.Stop("storage-2")
	data := noise(2, 3000)
	missed := put(t, owner, "v", data, options)
	if len(missed.Behind) != 1 {
		t.Fatalf("%+v", missed)
	}
	end := c.Size() + 32
	c.Start("storage-2")
	c.awaitHealed(owner)
	await(t, "the term that the owner set is over", func() bool { return c.Size() > end })
	info := c.awaitHealed(owner)
	report := awaitProving(t, owner, "v")
	if info.Survives != 2 || len(report.Keepers) != 2 || slices.ContainsFunc(report.Deals, func(d audit.DealReport) bool { return d.Current && d.Behind }) {
		t.Errorf("%+v\n%+v", info, report)
	}
	done := c.status("keeper-0").Keeper.Upkeep
	if c.restart("keeper-0"); c.status("keeper-0").Keeper.Rebuilt < done.Rebuilt || done.Rebuilt+c.status("keeper-1").Keeper.Rebuilt == 0 {
		t.Errorf("before a restart it had done %+v", done)
	}
	c.Stop("storage-0", "storage-3")
	wantBack(t, owner, "v", data)
}

func TestAKeeperOutlastsARefusalAndItsOwnAbsence(t *testing.T) {
	t.Parallel()
	c, data := up(t, testnet.Plan{Time: 1, Storage: 4, Keepers: 1, Period: unhurried}), noise(1, 3000)
	owner := c.owner()
	c.kept(owner, data, client.PutOptions{Layout: twoPlusOne.Layout, Term: 15 * unhurried}, time.Hour)
	refusing := c.holders(owner)[0]
	c.restart(c.holders(owner)[1], "max_term", (14 * unhurried).String())
	c.restart(refusing, "max_term", "1s")
	c.awaitHealed(owner, refusing)
	if moved := c.status("keeper-0").Keeper.Moved; moved > 1 {
		t.Errorf("a node that only wants a shorter term was replaced too: %d moves", moved)
	}

	c.Stop("keeper-0")
	c.awaitExpired(owner)
	c.Start("keeper-0", "owners", c.id("time-0").String())
	if c.AwaitSlots(3); infoOf(t, owner).State != client.Expired || len(c.status("keeper-0").Keeper.Volumes) > 0 {
		t.Error("it serves an owner that it was not to")
	}
	c.restart("keeper-0")
	c.awaitHealed(owner)
	c.Stop(c.holders(owner)[0])
	wantBack(t, owner, "v", data)
}

func TestAKeeperThatCanDoNothingSaysSo(t *testing.T) {
	t.Parallel()
	c := up(t, testnet.Plan{Time: 1, Storage: 3, Keepers: 1, Period: unhurried})
	owner := c.owner()
	c.kept(owner, noise(1, 3000), client.PutOptions{Layout: twoPlusOne.Layout, Term: 30 * unhurried}, time.Hour)
	says := func(problem string) func() bool {
		return func() bool {
			upkeep := infoOf(t, owner).Keepers[0].Upkeep
			return upkeep != nil && strings.Contains(upkeep.Problem, problem)
		}
	}
	c.Stop(c.holders(owner)[:2]...)
	await(t, "the keeper says that it cannot renew", says("cannot reach 2 storage nodes"))
	c.Stop("time-0")
	await(t, "the keeper says that its ledger stands still", says("no slot since"))
}

func TestAQueuedPutThatIsOvertakenIsReported(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, secret := up(t, testnet.Plan{Time: 1, Storage: 1, Period: 2 * unhurried}), new(client.NewSecret())
		var warnings atomic.Int32
		owner := c.Client(client.Config{Secret: secret, Notify: func(message string) {
			if strings.Contains(message, "no slot admitted it") {
				warnings.Add(1)
			}
		}})
		// The queue goes as it does when the lead passes to a node that was away.
		await(t, "a put is lost with the queue", func() bool {
			put(t, owner, "v", []byte("first"))
			put(t, owner, "v", []byte("second"), client.PutOptions{NoWait: true})
			c.Stop("time-0")
			queued := must.Get(filepath.Glob(filepath.Join(c.Net.Home("time-0"), "time", "pending", "baf*")))
			for _, path := range queued {
				check(t, os.Remove(path))
			}
			c.Start("time-0")
			return len(queued) > 0
		})
		c.AwaitSlots(1)
		must.Get(c.Client(client.Config{Secret: secret}).Extend(t.Context(), "v", time.Hour))
		if warnings.Load() > 0 || infoOf(t, owner).State != client.Stored || warnings.Load() != 1 {
			t.Errorf("%d warnings", warnings.Load())
		}
		wantBack(t, owner, "v", []byte("first"))
		put(t, owner, "v", []byte("second"), client.PutOptions{NoWait: true})
		c.AwaitSlots(2)
		if wantBack(t, owner, "v", []byte("second")); warnings.Load() != 1 {
			t.Errorf("%d warnings", warnings.Load())
		}
	})
}

func TestALockThatHoldsALostStripeSaysSo(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, data := up(t, testnet.Plan{Time: 1, Storage: 4, Period: unhurried}), noise(1, 900_000)
		var warned atomic.Bool
		owner := c.Client(client.Config{Secret: new(client.NewSecret()), Notify: func(message string) {
			if strings.Contains(message, "no node can be replaced") {
				warned.Store(true)
			}
		}})
		put(t, owner, "v", data, twoPlusOne)
		must.Get(owner.Lock(t.Context(), "v", time.Hour))
		holders := c.holders(owner)
		if put(t, owner, "v", data[:800_000]); warned.Load() {
			t.Error("a warning with nothing lost")
		}
		c.spoil(1, holders...)
		if put(t, owner, "v", data, client.PutOptions{Reread: true}); !warned.Load() {
			t.Error("no warning")
		}
		wantBack(t, owner, "v", data)
		c.restart(holders[0], "leave", "true")
		if result, err := owner.Repair(t.Context(), "v", client.RepairOptions{}); err == nil || !strings.Contains(err.Error(), "no node can be replaced") || result.Uploaded > 0 {
			t.Errorf("%+v, %v", result, err)
		}
	})
}

func TestALockedVolumeIsHealedWholeAndPrunedAfterwards(t *testing.T) {
	t.Parallel()
	c := up(t, testnet.Plan{Time: 1, Storage: 5, Keepers: 1, Period: unhurried})
	owner := c.owner()
	c.kept(owner, noise(0, 30_000), twoPlusOne, unhurried)
	locked := must.Get(owner.Lock(t.Context(), "v", 50*unhurried))
	for day := range uint64(3) {
		put(t, owner, "v", noise(day+1, 30_000), lastOnly)
	}
	first := c.holders(owner)
	c.Stop(first[0])
	c.awaitHealed(owner, first[0])
	c.Stop("keeper-0")
	c.restart(first[1], "leave", "true")
	if result := must.Get(owner.Repair(t.Context(), "v", client.RepairOptions{})); len(result.Moves) != 1 {
		t.Fatalf("%+v", result)
	}
	c.Stop(first[1], first[2])
	h := must.Get(owner.History(t.Context(), "v"))
	for day, s := range h.Snapshots() {
		wantFile(t, snapshotOf(t, h, s.ID), "", noise(uint64(day), 30_000))
	}
	if len(h.Snapshots()) != 4 {
		t.Fatalf("%+v", h.Snapshots())
	}
	c.Start(first[2])
	await(t, "the lock has ended", func() bool { return c.Size() > locked.LockSlot })
	c.AwaitSlots(1)
	used := c.status(first[2]).Storage.Used
	if result := put(t, owner, "v", noise(3, 30_000)); result.Snapshots != 1 || result.LockSlot > 0 {
		t.Errorf("%+v", result)
	}
	await(t, "the space is freed", func() bool { return c.status(first[2]).Storage.Used < used })
	wantBack(t, owner, "v", noise(3, 30_000))
	must.Get(owner.Remove(t.Context(), "v"))
}

func TestAMoveOutlastsAFullNodeAndGoesOnWhereItWas(t *testing.T) {
	t.Parallel()
	c, data := up(t, testnet.Plan{Time: 1, Storage: 5, Period: unhurried}), noise(2, 4<<20)
	owner, options := c.Client(client.Config{Secret: new(client.NewSecret()), Patience: unhurried}), client.PutOptions{Layout: client.Layout{Data: 2, Parity: 2}}
	put(t, owner, "v", noise(1, 3000), options)
	holders := c.holders(owner)
	spare := c.Net.Names[slices.IndexFunc(c.Net.Names, func(name string) bool { return name != "time-0" && !slices.Contains(holders, name) })]
	c.awaitHealed(owner)
	c.Stop(holders[0])
	put(t, owner, "v", data, options)
	c.Start(holders[0], "capacity", "1MB")
	// It has room for the share once, and not for a second.
	c.restart(spare, "capacity", "4MB")
	c.Stop(holders[1])
	c.restart("time-0", "owners", c.id("time-0").String())
	c.AwaitSlots(2)
	if _, err := owner.Repair(t.Context(), "v", client.RepairOptions{}); !errors.Is(err, p2p.Denied) {
		t.Fatalf("the time node was to refuse the move: %v", err)
	}
	c.restart("time-0")
	c.AwaitSlots(2)
	if result, err := owner.Repair(t.Context(), "v", client.RepairOptions{}); !errors.Is(err, p2p.Full) || result == nil || len(result.Moves) != 1 {
		t.Fatalf("%+v, %v", result, err)
	}
	c.Stop(holders[0], holders[2])
	wantBack(t, owner, "v", data)
}
