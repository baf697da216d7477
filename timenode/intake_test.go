package timenode

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
)

// One slot on one core, in the worst case: each answer comes alone, so none shares a pairing.
func BenchmarkSlot(b *testing.B) {
	for _, size := range [][2]int{{1000, ledger.Format}, {1000, ledger.NewestFormat}, {10_000, ledger.Format}, {10_000, ledger.NewestFormat}} {
		b.Run(fmt.Sprintf("%d-format-%d", size[0], size[1]), func(b *testing.B) {
			g, deals := sim.NewGenesis(), size[0]
			g.Format = uint64(size[1])
			chain := sim.New(g)
			var updates []ledger.Update
			for i := range deals {
				updates = append(updates, chain.Update(fmt.Sprint(i), 9, holdings{"a": sim.Extent("x", 64)}))
			}
			chain.Admit(updates...)
			n, contents := newTestNode(b, chain.Genesis, nil), chain.Contents()
			if err := n.store.Append(archive.Batch{Slots: chain.Slots}); err != nil {
				b.Fatal(err)
			}
			defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
			from, began := sim.ID("a"), time.Now()
			for deal, proof := range contents.Answers {
				must.Get(n.intake.receive(b.Context(), from, p2p.Answers{Slot: 1, Answers: []p2p.Answer{{Deal: deal, Proof: proof}}}))
			}
			b.ReportMetric(time.Since(began).Seconds(), "intake-s")
			began, contents.Answers = time.Now(), n.intake.verified(1)
			slot := chain.State.Seal(contents)
			_, _, missed := slot.Tally()
			if err := n.store.Append(archive.Batch{Slots: []ledger.Slot{*slot}, Verified: contents.Answers}); err != nil || missed > 0 {
				b.Fatal(missed, err)
			}
			b.ReportMetric(time.Since(began).Seconds(), "seal-s")
			b.ReportMetric(0, "ns/op")
		})
	}
}
