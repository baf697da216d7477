//go:build unix

package acceptance

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/p2p"
)

func TestASnapshotThatLostFilesSaysSoUntilItIsHealed(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 3)
		owner := c.owner()
		first := put(t, owner, "v", noise(1, 100_000))
		c.spoil(0, "storage-0", "storage-1")
		if _, err := owner.Edit(t.Context(), "v", client.PutOptions{}, func(*client.Editor) error { return nil }); !errors.Is(err, client.ErrLost) {
			t.Errorf("with no source to mend it from: %v", err)
		}
		if second := putWithLoss(t, owner, noise(2, 1000), 1); second.DamagedSnapshots != 1 || second.Snapshots != 2 {
			t.Errorf("%+v", second)
		}
		awaitProving(t, owner, "v")
		h := must.Get(owner.History(t.Context(), "v"))
		checked, err := h.Check(t.Context(), client.CheckOptions{})
		if !errors.Is(err, client.ErrLost) || len(checked.Damage) != 1 || !slices.Equal(checked.Damage[0].Snapshots, []string{first.Snapshot}) || !h.Snapshots()[0].Damaged {
			t.Errorf("%+v, %v", checked, err)
		}
		if _, err := snapshotOf(t, h, first.Snapshot).Copy(t.Context(), io.Discard, ""); !errors.Is(err, client.ErrLost) {
			t.Errorf("get: %v", err)
		}
		if healed := put(t, owner, "v", noise(1, 100_000)); healed.DamagedSnapshots != 0 {
			t.Errorf("%+v", healed)
		}
		wantFile(t, snapshotOf(t, must.Get(owner.History(t.Context(), "v")), first.Snapshot), "", noise(1, 100_000))
	})
}

// With one column a chunk is a stripe. The node denies any loss, so only reading finds it.
func TestAnyOneStripeCostsOnlyTheFilesInIt(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		const files, size = 12, 30_000
		c, dir := withStorage(t, 0), t.TempDir()
		r, owner := c.rogue(), c.owner()
		for i := range files {
			write(t, filepath.Join(dir, fmt.Sprint(i%3), fmt.Sprint(i)), noise(uint64(i), size))
		}
		stored := must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{Layout: client.Layout{Data: 1}}))
		harmless, lost := 0, map[string]int{}
		for label := range c.liveLabels(stored.Deals[0].Deal).All() {
			chunk, _, _ := r.read(label)
			check(t, r.Add(p2p.Chunk{Label: label, Data: make([]byte, len(chunk))}))
			out := filepath.Join(t.TempDir(), "out")
			result, err := owner.Get(t.Context(), "v", out, client.GetOptions{KeepGoing: true})
			named, _ := damagedPaths(t, must.Get(owner.History(t.Context(), "v")), 1)
			if result == nil || (err == nil) != (len(named) == 0) || int(result.Files) != files-len(named) || len(named) > shard/size+2 {
				t.Fatalf("%+v, %v, and check names %v", result, err, named)
			}
			for i := range files {
				path := fmt.Sprint(i%3, "/", i)
				if differs := treediff.Compare(filepath.Join(dir, path), filepath.Join(out, path)) != nil; differs != slices.Contains(named, path) {
					t.Errorf("%s differs: %t, and check names %v", path, differs, named)
				} else if differs {
					lost[path]++
				}
			}
			if len(named) == 0 {
				harmless++
			}
			check(t, r.Add(p2p.Chunk{Label: label, Data: chunk}))
		}
		// There are two copies each of the folders, the index and the head. A file lies in at most two stripes.
		if harmless != 6 || len(lost) != files || slices.Max(slices.Collect(maps.Values(lost))) > 2 {
			t.Errorf("%d stripes were harmless, and the others cost %v", harmless, lost)
		}
	})
}
