package store

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func stored(b *testing.B, c *sim.Chain) (*database, float64) {
	path := filepath.Join(b.TempDir(), "ledger.db")
	s, err := openPlain(path, c.Genesis)
	for slots := range slices.Chunk(c.Slots, max(1, len(c.Slots)/200)) {
		if err == nil {
			err = s.Append(archive.Batch{Slots: slots, Head: c.Head()})
		}
	}
	var size int64
	if err != nil || s.read(func(t *txn) { size = t.tx.Size() }) != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { s.Close(); os.Remove(path) })
	return s, float64(size)
}

// One opening of a random slot, with its work and an entry.
func BenchmarkOpen(b *testing.B) {
	for _, slots := range []int{1000, 10_000, 100_000} {
		b.Run(fmt.Sprint(slots), func(b *testing.B) {
			c := sim.New(sim.NewGenesis())
			c.Admit(c.Update("v", 999_999, holdings{"a": sim.Extent("a", 1)}))
			c.Run(slots, "a")
			s, _ := stored(b, c)
			deals := []ledger.DealID{c.Deal("v", "a").ID}
			for b.Loop() {
				query := ledger.Query{Size: c.State.Size(), Wants: []ledger.Want{{Slot: rand.Uint64N(c.State.Size()), Work: 1, Deals: deals}}}
				if _, err := s.Open(b.Context(), query); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// The file's growth in one slot: for work with a default tree, and for each deal.
func BenchmarkGrowth(b *testing.B) {
	grow := func(g *ledger.Genesis, deals, slots int) float64 {
		c := sim.New(g)
		var updates []ledger.Update
		for i := range deals {
			updates = append(updates, c.Update(fmt.Sprint(i), 999, holdings{"a": sim.Extent("a", 1)}))
		}
		c.Admit(updates...)
		c.Run(slots / 4)
		_, before := stored(b, c)
		c.Run(slots)
		_, after := stored(b, c)
		return (after - before) / float64(slots)
	}
	deep := sim.NewGenesis()
	deep.WorkLeaves, deep.ChainLength, deep.Openings = 270*25_000_000/4096, 1, 128
	b.ReportMetric(grow(deep, 0, 8), "B/slot")
	for _, deals := range []int{500, 1000} {
		before, now := grow(sim.NewFormat1Genesis(), deals, 40), grow(sim.NewGenesis(), deals, 40)
		b.ReportMetric(now/float64(deals), fmt.Sprintf("B/deal/slot-of-%d", deals))
		b.ReportMetric(now/before, fmt.Sprintf("x-format-1-of-%d", deals))
	}
	b.ReportMetric(0, "ns/op")
}
