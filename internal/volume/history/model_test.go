package history_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/storna/storna/internal/journal"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

var (
	modelSeed  = flag.Uint64("model.seed", 0, "the first seed of the model test")
	modelSeeds = flag.Uint64("model.seeds", 4, "how many seeds the model test runs")
)

func (v *volume) someChanges() files {
	changes := files{}
	for range 1 + v.random.IntN(1+v.random.IntN(2)*v.random.IntN(30)) {
		path := fmt.Sprintf("d%d/f%d", v.random.IntN(4), v.random.IntN(5))
		switch choice := v.random.IntN(20); {
		case choice < 2:
			changes[path] = nil
		case choice < 4: // these recur, also after they were pruned
			changes[path] = noise[:100+v.random.IntN(5)]
		case choice < 6:
			changes[path] = v.contents(v.random.IntN(v.nodes.Code.Capacity() * 3 / 2))
		default:
			changes[path] = v.contents(v.random.IntN(3000))
		}
	}
	return changes
}

func (v *volume) spoilCache() {
	entries, _ := os.ReadDir(string(v.cache))
	for _, entry := range entries {
		path := filepath.Join(string(v.cache), entry.Name())
		data, err := os.ReadFile(path)
		v.must(err)
		switch at := v.random.IntN(len(data) + 1); v.random.IntN(6) {
		case 0:
			v.must(os.Remove(path))
		case 1:
			v.must(os.Truncate(path, int64(at)))
		case 2:
			copy(data[at/2:], "spoilt")
			v.must(os.WriteFile(path, data, 0o600))
		}
	}
}

// resume begins an update as a put does, with what the attempts since the last commit sent.
func (v *volume) resume(path string) (*update, *journal.Journal) {
	u := v.begin()
	header := journal.Header{Data: 1, Holders: make([]ledger.Identity, 1), First: u.Store.Next(stripe.Once)}
	j, err := journal.Start(path, header)
	v.must(err)
	u.Store.Attach(u.sender, j.AddStripe)
	u.Log.Placed = j.AddBlob
	_, err = j.Resume(v.ctx, u.Store, u.Log, func(s *stripe.Stripe) bool { return v.nodes.Find(s) != nil })
	v.must(err)
	return u, j
}

func (v *volume) modelUpdate(journalPath string, again files) (cutOff files) {
	u, j := v.resume(journalPath)
	if v.random.IntN(8) == 0 { // as if much had been stored and forgotten
		v.must(u.Store.SkipTo(v.ctx, u.Store.Next(stripe.Once)+v.random.Uint32N(1<<v.random.IntN(24))))
	}
	changes, pruned := again, false
	for step := range 1 + v.random.IntN(6) {
		switch choice := v.random.IntN(4); {
		case step == 0 && again != nil:
			u.put(again)
		case choice < 2 || u.Newest() == nil:
			changes, pruned = v.someChanges(), false
			u.put(changes)
		case choice == 2:
			if count := len(u.Catalog.Snapshots); count > 1 {
				at := v.random.IntN(count)
				u.Catalog.Snapshots, pruned = slices.Delete(u.Catalog.Snapshots, at, at+1), false
			}
		default:
			u.keepLast(3)
			u.prune()
			pruned = true
		}
	}
	if v.random.IntN(4) == 0 {
		if v.random.IntN(2) == 0 {
			v.must(u.Log.Flush(v.ctx))
			v.must(u.sender.Settle())
		}
		u.sender.Cut(v.random.IntN(3))
		v.must(u.Store.Collect())
		j.Close(false)
		return changes
	}
	u.commit()
	j.Close(true)
	if v.readsBack([]stripe.Cache{"", v.cache}[v.random.IntN(2)]); pruned {
		v.halfLive(v.open(""))
	}
	return nil
}

func TestEverySnapshotOutlivesAnyUpdates(t *testing.T) {
	for seed := *modelSeed; seed < *modelSeed+*modelSeeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			v, dir := newVolume(t, 1+int(seed/2%2), 1, seed), t.TempDir()
			v.nodes.Shuffles, v.nodes.Window, v.mostRanges = seed%2 == 1, 1+v.random.IntN(8), 8+v.random.IntN(30)
			if seed%4 != 0 {
				v.cache = stripe.Cache(filepath.Join(dir, "cache"))
			}
			var again files
			for range 120 {
				switch v.random.IntN(12) {
				case 0:
					v.must(os.RemoveAll(string(v.cache)))
				case 1, 2:
					v.spoilCache()
				}
				again = v.modelUpdate(filepath.Join(dir, "journal"), again)
			}
		})
	}
}

func TestRangesStayFewOverManyTinyUpdates(t *testing.T) {
	v := newVolume(t, 1, 1, 1)
	v.nodes.Shuffles, v.mostRanges = true, 64
	most := 0
	for i := range 1000 {
		u := v.begin()
		u.put(files{fmt.Sprintf("d%d/f%d", i/30, i): v.contents(100)})
		u.keepLast(3)
		scattered, err := u.Store.Scattered(v.mostRanges)
		if v.must(err); scattered {
			u.prune()
		}
		v.top, err = u.Commit(v.ctx)
		v.must(err)
		chunks := u.Store.Chunks()
		if most = max(most, len(chunks.Labels(0)), len(chunks.Labels(1))); i%100 == 99 {
			v.must(v.nodes.Verify(v.ctx, v.top))
		}
	}
	if most > v.mostRanges+16 {
		t.Errorf("a column had %d ranges", most)
	}
	v.readsBack("")
}
