package acceptance

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger/audit"
)

// briefly stores a volume as 2+1 for a few slots.
func briefly(options client.PutOptions) client.PutOptions {
	options.Term, options.Layout = 8*quick, twoPlusOne.Layout
	return options
}

func (c *cluster) awaitExpired(owner *client.Client) {
	c.t.Helper()
	await(c.t, "every volume has expired", func() bool {
		return !slices.ContainsFunc(must.Get(owner.List(c.t.Context())), func(v client.VolumeInfo) bool { return v.State != client.Expired })
	})
	c.AwaitSlots(1)
}

func TestAnExpiredVolumeIsRestoredAndRevived(t *testing.T) {
	t.Parallel()
	c, secret, data := withStorage(t, 3), client.NewSecret(), noise(1, 3000)
	first := c.Client(client.Config{Secret: &secret})
	kinds := map[string]client.PutOptions{"extended": {Index: client.Segmented}, "put": {}, "removed": {}, "watched": {Scheme: client.Delegated}}
	for name, options := range kinds {
		put(t, first, name, data, briefly(options))
	}
	c.awaitExpired(first)
	owner := c.Client(client.Config{Secret: &secret})
	if found := must.Get(owner.Recover(t.Context())); len(found) != len(kinds) || time.Until(found[0].KeptUntil) < 29*24*time.Hour {
		t.Fatalf("%+v", found)
	}
	for name := range kinds {
		wantBack(t, owner, name, data)
	}

	files := len(c.chunkFiles("storage-0"))
	if info := must.Get(owner.Extend(t.Context(), "extended", time.Hour)); len(info.Deals) != 3 || len(c.chunkFiles("storage-0")) != files {
		t.Errorf("%+v, in %d files for %d", info, len(c.chunkFiles("storage-0")), files)
	}
	if result := put(t, owner, "put", noise(2, 3000)); result.Snapshots != 2 {
		t.Errorf("the history is gone: %+v", result)
	}
	files = len(c.chunkFiles("storage-0"))
	must.Get(owner.Remove(t.Context(), "removed"))
	if _, err := fetch(t, first, "removed"); !errors.Is(err, client.ErrUnknownVolume) || len(c.chunkFiles("storage-0")) >= files {
		t.Errorf("it was not freed: %v", err)
	}
	check(t, owner.Tend(t.Context(), client.WatchOptions{}))
	for _, name := range []string{"extended", "put"} {
		awaitProving(t, owner, name)
	}

	visitor := c.Client(client.Config{})
	report := must.Get(visitor.AuditReceipt(t.Context(), must.Get(owner.Receipt(t.Context(), "extended")), lenient()))
	if report.Verdict != audit.Fail || report.Continuous() || !slices.ContainsFunc(report.Reasons, func(r string) bool { return strings.Contains(r, "had no deal") }) {
		t.Errorf("the audit hides the gap: %+v", report)
	}
	if watched := must.Get(owner.List(t.Context()))[3]; watched.Version < 2 {
		t.Errorf("watch did not revive it: %+v", watched)
	}
	c.Stop("storage-0")
	wantBack(t, owner, "extended", data)
	wantBack(t, owner, "watched", data)
}

func TestAnExpiredVolumeOutOfReachIsNotGivenUp(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, data := withStorage(t, 3), noise(1, 3000)
		owner := c.owner()
		put(t, owner, "v", data, briefly(client.PutOptions{}))
		c.Stop("storage-1", "storage-2")
		c.awaitExpired(owner)
		_, getting := fetch(t, owner, "v")
		_, putting := owner.PutReader(t.Context(), "v", bytes.NewReader(noise(2, 10)), client.PutOptions{})
		for _, err := range []error{getting, putting} {
			if !errors.Is(err, client.ErrUnrecoverable) || errors.Is(err, client.ErrLost) || errors.Is(err, client.ErrInput) {
				t.Fatal(err)
			}
		}
		c.Start("storage-1")
		c.AwaitSlots(1)
		// A refusal is no reason to give the history up.
		if _, err := owner.PutReader(t.Context(), "v", bytes.NewReader(nil), client.PutOptions{Term: 6 * units.Year, Rewrite: true, Force: true}); err == nil || !strings.Contains(err.Error(), "will take") {
			t.Fatal(err)
		}
		if info, err := owner.Extend(t.Context(), "v", time.Hour); info == nil || info.Survives != 0 || err == nil || !strings.Contains(err.Error(), "only 2 of 3") {
			t.Fatal(info, err)
		}
		c.Start("storage-2", "max_term", "1min")
		c.AwaitSlots(2)
		if _, err := owner.Repair(t.Context(), "v", client.RepairOptions{}); err == nil || !strings.Contains(err.Error(), "longest term is 1min") || !strings.Contains(err.Error(), "no other storage node") {
			t.Errorf("a node that will not take it back is not to be replaced: %v", err)
		}
		c.Stop("storage-2")
		c.Start("storage-2")
		c.AwaitSlots(1)
		if result := must.Get(owner.Repair(t.Context(), "v", client.RepairOptions{})); result.Uploaded > 0 || len(must.Get(owner.List(t.Context()))[0].Deals) != 3 {
			t.Errorf("%+v", result)
		}
		c.Stop("storage-0")
		wantBack(t, owner, "v", data)
	})
}

func TestNodesThatMissedARenewalSaveTheVolumeWhenTheyReturn(t *testing.T) {
	t.Parallel()
	c, data := withStorage(t, 3), noise(1, 3000)
	owner, options := c.owner(), twoPlusOne
	options.Term = 24 * quick
	put(t, owner, "v", data, options)
	c.Stop("storage-1", "storage-2")
	if info, err := owner.Extend(t.Context(), "v", time.Hour); info == nil || err == nil {
		t.Fatal(info, err)
	}
	awaitState(t, owner, client.Lost)
	_, _ = owner.Extend(t.Context(), "v", time.Hour) // a version that has neither deal
	c.Start("storage-1")
	c.Start("storage-2")
	c.AwaitSlots(2)
	if result := must.Get(owner.Repair(t.Context(), "v", client.RepairOptions{})); result.Uploaded > 0 {
		t.Errorf("%+v", result)
	}
	c.Stop("storage-0")
	wantBack(t, owner, "v", data)
}
