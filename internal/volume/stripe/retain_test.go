package stripe_test

import (
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/volume/stripe"
)

func TestARetainingStoreKeepsEveryVersionInItsTable(t *testing.T) {
	f := newFixture(t, 1, "")
	var tops []stripe.Top
	for version := range uint32(6) {
		if version > 0 {
			f.Retain()
			f.must(f.Drop(f.ctx, 2, []uint32{version - 1}))
		}
		// Enough for the tables to grow pages, and for retired stripes to cross from one to the next.
		for range 127 {
			f.add(stripe.Once, 10)
			f.add(1, 10)
		}
		f.add(2, 10)
		before := f.nodes.All()
		f.top = must.Get(f.Commit(f.ctx, nil))
		f.reopen()
		f.must(f.nodes.Keep(f.Chunks()))
		all, reached := f.nodes.All(), 0
		must.Get(f.Mend(f.ctx, stripe.Mending{Lacking: f.nodes.Labels(all...), Resend: func(*stripe.Stripe, []int, [][]byte) error { reached++; return nil }}))
		if tops = append(tops, f.top); version > 0 && !slices.Equal(all[:len(before)], before) || reached != len(all) {
			t.Fatalf("version %d: %d stripes were held, %d are, and a repair finds %d", version, len(before), len(all), reached)
		}
	}
	for version, top := range tops {
		f.top = top
		f.reopen()
		if _, err := f.read(stripe.Place{Stream: 2, Address: uint64(version * f.nodes.Code.Capacity()), Length: 10}); err != nil {
			t.Errorf("version %d: %v", version, err)
		}
	}
}
