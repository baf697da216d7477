package acceptance

import (
	"context"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger/audit"
)

var twoPlusOne = client.PutOptions{Layout: client.Layout{Data: 2, Parity: 1}}

func TestRepairMovesALostNodesShare(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 4)
		owner, data := c.owner(), noise(1, 2<<20)
		deals := put(t, owner, "v", data, twoPlusOne).Deals
		receipt := must.Get(owner.Receipt(t.Context(), "v"))
		c.AwaitSlots(1)
		c.Stop(c.nameOf(deals[0].Provider))
		result := must.Get(owner.Repair(t.Context(), "v", client.RepairOptions{}))
		if len(result.Moves) != 1 || result.Moves[0].From != deals[0].Provider || result.Uploaded > 1200<<10 {
			t.Fatalf("%+v", result)
		}
		awaitProving(t, owner, "v")
		if report := must.Get(c.Client(client.Config{}).AuditReceipt(t.Context(), receipt, lenient())); len(report.Deals) != 4 || dealWith(t, report, deals[0].Provider).Current {
			t.Errorf("the old receipt gives %+v", report)
		}
		c.Stop(c.nameOf(deals[1].Provider))
		wantBack(t, owner, "v", data)
		if result, err := owner.Repair(t.Context(), "v", client.RepairOptions{}); result == nil || err == nil || !strings.Contains(err.Error(), "no other storage node") {
			t.Errorf("with no node to spare: %+v, %v", result, err)
		}
	})
}

func TestOneBadSectorHurtsOnlyItsDealAndIsRepaired(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 2)
		owner := c.owner()
		put(t, owner, "hurt", noise(1, 600_000))
		path := c.contentsFile("storage-0")
		put(t, owner, "beside", noise(2, 1000))
		file := must.Get(os.OpenFile(path, os.O_WRONLY, 0))
		must.Get(file.WriteAt(make([]byte, 512), 200_000))
		check(t, file.Close())

		c.awaitAlert("storage-0", "damage")
		awaitProving(t, owner, "beside")
		found := must.Get(c.Home("storage-0").Check(t.Context(), false))
		if damage := found.Chunks.Damage; found.Clean || len(damage) != 1 || damage[0].Chunks != 1 || !strings.HasSuffix(damage[0].First, "/1") {
			t.Fatalf("fsck: %+v", found.Chunks)
		}
		if report := must.Get(owner.Audit(t.Context(), "hurt", lenient())); !isDown(dealWith(t, report, c.id("storage-0"))) {
			t.Errorf("%+v", report)
		}
		if result := must.Get(owner.Repair(t.Context(), "hurt", client.RepairOptions{})); result.Rebuilt != 1 || len(result.Moves) > 0 {
			t.Fatalf("%+v", result)
		}
		awaitProving(t, owner, "hurt")
		if c.hasAlert("storage-0", "damage") || !must.Get(c.Home("storage-0").Check(t.Context(), false)).Clean {
			t.Error("the damage is still reported")
		}
	})
}

func TestAnExtensionThatMissedANodeIsEvenedOut(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 2)
		owner := c.owner()
		first := put(t, owner, "v", []byte("x"))
		c.Stop("storage-1")
		if info, err := owner.Extend(t.Context(), "v", time.Hour); info == nil || err == nil {
			t.Fatal(info, err)
		}
		c.Start("storage-1")
		must.Get(owner.Repair(t.Context(), "v", client.RepairOptions{}))
		if end := must.Get(owner.List(t.Context()))[0].EndSlot; end != first.EndSlot+uint64(time.Hour/quick) {
			t.Fatalf("the term went from slot %d to %d", first.EndSlot, end)
		}
	})
}

type lockedLog struct {
	mu    sync.Mutex
	lines strings.Builder
}

func (l *lockedLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.Write(line)
}

func (l *lockedLog) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.lines.String(), text)
}

func TestWatchRenewsRepairsAndMovesUnattended(t *testing.T) {
	t.Parallel()
	c := withStorage(t, 4)
	owner, data := c.owner(), noise(1, 30_000)
	deals := put(t, owner, "v", data, twoPlusOne).Deals
	put(t, owner, "brief", data[:10], client.PutOptions{Term: 15 * time.Second, Layout: client.Layout{Data: 1}})
	ctx, cancel := context.WithCancel(t.Context())
	var log lockedLog
	var group sync.WaitGroup
	defer group.Wait()
	defer cancel()
	group.Go(func() {
		if err := owner.Watch(ctx, client.WatchOptions{Every: time.Second, Grace: 3 * time.Second, Log: slog.New(slog.NewTextHandler(&log, nil))}); err != nil {
			t.Error(err)
		}
	})
	await(t, "watch renews", func() bool { return log.has("msg=renewed volume=brief") })
	must.Get(owner.Remove(t.Context(), "brief"))
	c.overwrite(c.nameOf(deals[0].Provider))
	await(t, "watch repairs", func() bool { return log.has("msg=repaired volume=v") })
	c.Stop(c.nameOf(deals[1].Provider))
	await(t, "watch moves the share", func() bool { return log.has(`msg="moved a share" volume=v from=` + deals[1].Provider.String()) })
	report := awaitProving(t, owner, "v")
	if current := slices.DeleteFunc(report.Deals, func(d audit.DealReport) bool { return !d.Current }); len(current) != 3 {
		t.Errorf("%+v", current)
	}
	c.Stop(c.nameOf(deals[2].Provider))
	wantBack(t, owner, "v", data)
}
