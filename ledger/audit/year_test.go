package audit

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/trie"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

const (
	yearSlots = 105_120
	// defaultLeaves is the work in a five-minute slot at 25 million hashes a second.
	defaultLeaves = 270 * 25_000_000 / 4096
	// yearRanges is what pruning holds a column of 1,000 stripes to.
	yearRanges = 160
)

// A year is a volume of six deals among a thousand, each with 20 outages. Nobody can do a year's work for a benchmark, so
// the randomness is fixed beforehand, and only the slots that it opens get their work, proofs and neighbours. That
// work has the default tree, with chains of one hash.
type year struct {
	*sim.Chain
	receipt *ledger.Receipt
	random  *rand.Rand
	outages map[string]spans
	others  *trie.Map[struct{}]
	opened  map[uint64][]*history
	served  int // bytes
}

var yearFiles = flag.String("year-files", "", "folder to save the year's network and certificates to, for the benchmark of the verifier's page")

var yearRandom = tree.Hash{15}

func newYear(updateEvery uint64) *year {
	g := sim.NewGenesis()
	g.WorkLeaves, g.ChainLength, g.Openings = defaultLeaves, 1, 128
	g.FoundedMS -= uint64((2 * units.Year).Milliseconds()) // so that the year is over by any verifier's clock
	y := &year{Chain: sim.New(g), random: rand.New(rand.NewPCG(1, 2)), outages: map[string]spans{}}
	var deals []*history
	first, updates := holdings{}, []ledger.Update{}
	for _, node := range []string{"a", "b", "c", "d", "e", "f"} {
		for i := range uint64(20) {
			from := 2 + i*yearSlots/20 + y.random.Uint64N(yearSlots/21)
			y.outages[node] = append(y.outages[node], ledger.Span{From: from, To: from + y.random.Uint64N(24)})
		}
		deals, first[node] = append(deals, &history{proven: y.outages[node].complement(ledger.Span{From: 1, To: yearSlots})}), sim.Extent(node, 1000)
	}
	y.opened, _ = draw(deals, DefaultSamples, yearRandom)
	y.opened[1], y.opened[yearSlots] = nil, nil
	y.Quorum = quorum.Quorum{Nodes: 6, Needed: 4}
	for i := range 166 {
		updates = append(updates, y.Update(fmt.Sprint(i), 999_999, first))
	}
	y.Admit(append(updates, y.Update("v", 999_999, first))...)
	for _, update := range updates {
		id := update[0].Terms.Volume
		state := y.State.Volume(id).State
		y.others = y.others.With(id.Key(), state.Digest(), struct{}{})
	}
	y.receipt = y.Receipt("v")
	own := map[string]ledger.DealID{}
	for node := range first {
		own[node] = y.Deal("v", node).ID
	}
	for slot := uint64(1); slot <= yearSlots; slot++ {
		// Real slots are a little late, and now and then the ledger stalls.
		contents := ledger.Contents{Now: y.Now().Add(g.Period() + 20*time.Millisecond), Answers: map[ledger.DealID][]byte{}, Tallies: y.Tallies()}
		if slot%25_000 == 0 {
			contents.Now = contents.Now.Add(time.Hour)
		}
		up := slices.DeleteFunc(slices.Sorted(maps.Keys(own)), func(node string) bool { return y.outages[node].contains(slot) })
		if slot%updateEvery == 0 {
			contents.Updates = []ledger.Update{y.put(up)}
		}
		for _, node := range up {
			contents.Answers[own[node]] = make([]byte, por.ProofSize)
		}
		y.seal(contents, slices.Collect(maps.Values(own)))
	}
	return y
}

// put adds three extents on each node that is up, as a real one does, and prunes the ranges that are then too many.
func (y *year) put(up []string) ledger.Update {
	next := holdings{}
	for _, node := range up {
		labels := slices.Clone(y.Deal("v", node).Labels)
		for len(labels) > yearRanges-3 {
			at := y.random.IntN(len(labels))
			labels = slices.Delete(labels, at, at+1)
		}
		for lane, chunks := range []uint32{40, 1, 1} {
			labels = labels.Union(sim.Extent(fmt.Sprint(node, y.State.Size(), lane), chunks))
		}
		next[node] = labels
	}
	y.Quorum.Behind = 6 - len(up)
	return y.Update("v", 999_999, next)
}

func (y *year) seal(contents ledger.Contents, own []ledger.DealID) {
	state, last := y.State, y.State.Last()
	if _, opened := y.opened[state.Size()]; opened {
		var err error
		contents.WorkRoot, contents.Work, err = state.Work().Prove(context.Background(), state.Seed())
		for id := range must.Get(contents.Answers, err) {
			contents.Answers[id] = y.Answer(state.Deal(id), state.Seed())
		}
		y.Push(state.Seal(contents))
		return
	}
	slot := &ledger.Slot{Outline: ledger.Outline{Updates: contents.Updates}}
	for _, id := range own {
		tally, missed := contents.Tallies.Deals[id], contents.Answers[id] == nil
		if tally.Missed != missed {
			tally = tally.After(ledger.Turn{Slot: state.Size(), TimeMS: last.TimeMS})
		}
		slot.Entries = append(slot.Entries, ledger.Entry{Deal: id, Proof: contents.Answers[id], Tally: tally.Hash})
	}
	slot.Outline.Header = ledger.Header{Number: state.Size(), TimeMS: uint64(contents.Now.UnixMilli()), Work: last.Leaf(), Volumes: last.Volumes}
	for _, update := range contents.Updates {
		var indexes []tree.Hash
		for _, revision := range update {
			indexes = append(indexes, revision.Terms.Anchor.Index)
		}
		next, _ := state.Volume(y.receipt.Volume).Next(state.Size(), update, indexes)
		slot.Outline.Header.Volumes = y.others.With(y.receipt.Volume.Key(), next.State.Digest(), struct{}{}).Root()
	}
	slot.Commit()
	slot.Outline.Header.Entries.Size = uint64(len(state.Deals()))
	y.Push(slot)
}

func (y *year) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	openings, err := y.Chain.Open(ctx, query)
	y.served += len(codec.Encode(openings))
	return openings, err
}

// measure returns a certificate's size and the time to verify it from its file.
func (y *year) measure(b *testing.B, o Options) (kB, ms float64) {
	s := subject{Receipt: *y.receipt, Tip: y.Head().Tip, Span: ledger.Span{To: yearSlots}, Samples: o.Samples}
	file := must.Get(must.Get(newVerifier(y.Genesis, y.Head(), []Peer{y}).gather(b.Context(), s, yearRandom, o)).encode())
	if *yearFiles != "" {
		network := ledger.NetworkFile{Genesis: y.Genesis}.Encode()
		if err := errors.Join(os.WriteFile(filepath.Join(*yearFiles, "network.json"), network, 0o644), os.WriteFile(filepath.Join(*yearFiles, fmt.Sprint(o.Samples, ".cert")), file, 0o644)); err != nil {
			b.Fatal(err)
		}
	}
	took := make([]float64, 9)
	for i := range took {
		began := time.Now()
		c, size, err := decodeCertificate(file)
		report := must.Get(must.Get(&c, err).verify(y.Genesis, size, yearRandom, y.Now(), o))
		if took[i] = time.Since(began).Seconds() * 1000; report.Verdict != Pass || len(dealOf(b, report, "a").Outages) != 20 || report.MoreGaps {
			b.Fatalf("%+v", report)
		}
	}
	slices.Sort(took)
	return float64(len(file)) / 1000, took[len(took)/2]
}

func BenchmarkYear(b *testing.B) {
	for _, updates := range []struct {
		name  string
		every uint64
	}{{"daily", 288}, {"every-slot", 1}} {
		b.Run(updates.name, func(b *testing.B) {
			y, sampled := newYear(updates.every), options(func(o *Options) { o.Random = yearRandom })
			must.Get(Run(b.Context(), y.Genesis, y.receipt, []Peer{y}, y.Now(), sampled))
			b.ReportMetric(float64(y.served)/1000, "live-kB")
			for name, o := range map[string]Options{"sampled": sampled, "quick": options(samples(0), func(o *Options) { o.Quick = true })} {
				kB, ms := y.measure(b, o)
				b.ReportMetric(kB, name+"-kB")
				b.ReportMetric(ms, name+"-ms")
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}
