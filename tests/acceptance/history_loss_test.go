package acceptance

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
)

// putWithLoss stores data as "v", and wants the put to report that it cost that many earlier snapshots.
func putWithLoss(t *testing.T, owner *client.Client, data []byte, lost int) *client.PutResult {
	t.Helper()
	result, err := owner.PutReader(t.Context(), "v", bytes.NewReader(data), client.PutOptions{})
	if !errors.Is(err, client.ErrLost) || result == nil || result.LostSnapshots != lost {
		t.Fatalf("want a result with %d lost snapshots, and ErrLost; got %+v, %v", lost, result, err)
	}
	return result
}

// ownerWithBusyFile returns an owner, and a folder of which every put leaves one file out, since it keeps shrinking.
func (c *cluster) ownerWithBusyFile(t *testing.T, home string) (owner *client.Client, dir string) {
	dir = t.TempDir()
	busy := filepath.Join(dir, "busy")
	write(t, busy, bytes.Repeat([]byte("x"), 3<<20))
	write(t, filepath.Join(dir, "still"), noise(4, 100))
	shrink := func(_, _ uint64) {
		size := must.Get(os.Stat(busy)).Size()
		check(t, os.Truncate(busy, size-1))
	}
	return c.Client(client.Config{Secret: new(client.NewSecret()), Dir: home, Patience: quick, Progress: shrink}), dir
}

// dropCaches deletes a home's copies of metadata, from which a put could mend a history.
func dropCaches(t *testing.T, home string) {
	for _, cache := range must.Get(filepath.Glob(filepath.Join(home, "client-*", "*.cache"))) {
		check(t, os.RemoveAll(cache))
	}
}

func TestPutAfterTheHistoryIsLost(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		cases := map[string]struct {
			options client.PutOptions
			lost    int
		}{
			"by default":           {client.PutOptions{}, 2},
			"with rewrite alone":   {client.PutOptions{Rewrite: true}, 2},
			"with rewrite + force": {client.PutOptions{Rewrite: true, Force: true}, 0},
			"keeping the last one": {lastOnly, 0},
		}
		c, home := withStorage(t, 1), t.TempDir()
		owner, busyDir := c.ownerWithBusyFile(t, home)
		queued := client.PutOptions{Layout: client.Layout{Data: 1}, NoWait: true}
		for seed := range uint64(2) {
			for name := range cases {
				put(t, owner, name, noise(seed, 100), queued)
			}
			put(t, owner, "partial", noise(seed, 100), queued)
		}
		check(t, owner.Settle(t.Context(), "partial"))
		c.wipe("storage-0")
		dropCaches(t, home)

		for name, test := range cases {
			step(t, name, func(t *testing.T) {
				result, err := owner.PutReader(t.Context(), name, bytes.NewReader(noise(2, 100)), test.options)
				if result == nil || result.Snapshots != 1 || result.LostSnapshots != test.lost {
					t.Fatalf("%+v, %v", result, err)
				}
				if errors.Is(err, client.ErrLost) != (test.lost > 0) {
					t.Errorf("the put returned %v", err)
				}
				wantBack(t, owner, name, noise(2, 100))
				put(t, owner, name, noise(2, 100)) // the loss is reported once
			})
		}
		step(t, "keeping the last one, with a path left out", func(t *testing.T) {
			options := client.PutOptions{Keep: lastOnly.Keep, KeepGoing: true}
			result, err := owner.Put(t.Context(), "partial", busyDir, options)
			if result == nil || !errors.Is(err, client.ErrLost) || !errors.Is(err, client.ErrIncomplete) {
				t.Errorf("%+v, %v", result, err)
			}
		})
	})
}

func TestPartialPutKeepsAHistoryThatIsOutOfReach(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, home := withStorage(t, 2), t.TempDir()
		owner, busyDir := c.ownerWithBusyFile(t, home)
		first := put(t, owner, "v", noise(1, 5000), client.PutOptions{Layout: client.Layout{Data: 1}})
		holder := c.nameOf(first.Deals[0].Provider)
		c.Stop(holder)
		c.AwaitSlots(2)

		wantRefused := func(t *testing.T) {
			result, err := owner.Put(t.Context(), "v", busyDir, client.PutOptions{Keep: lastOnly.Keep, KeepGoing: true})
			if result != nil || !errors.Is(err, client.ErrUnrecoverable) || errors.Is(err, client.ErrLost) {
				t.Fatalf("%+v, %v", result, err)
			}
		}
		step(t, "with the list of snapshots in the home's cache", wantRefused)
		dropCaches(t, home)
		step(t, "without it", wantRefused)
		c.Start(holder)
		c.AwaitSlots(2)
		wantBack(t, owner, "v", noise(1, 5000))
	})
}

func TestPutAfterAnExpiredVolumeIsFreed(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		owner, brief := c.owner(), client.PutOptions{Layout: client.Layout{Data: 1}, Term: 4 * quick}
		put(t, owner, "v", noise(1, 100), brief)
		put(t, owner, "removed", noise(1, 100), brief)
		c.awaitExpired(owner)
		c.wipe("storage-0")

		step(t, "it reports the loss", func(t *testing.T) {
			putWithLoss(t, owner, noise(2, 100), 1)
			wantBack(t, owner, "v", noise(2, 100))
		})
		step(t, "rm has accepted the loss", func(t *testing.T) {
			must.Get(owner.Remove(t.Context(), "removed"))
			put(t, owner, "removed", noise(2, 100))
		})
	})
}
