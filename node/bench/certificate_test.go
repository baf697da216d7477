package bench

import (
	"context"
	"math/bits"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// A crowded ledger has format 1, and one volume's deals among many others. A light client
// sees the others only as hashes, so they are the same in every slot, which
// makes a year affordable.
type crowded struct {
	*sim.Chain // the first slot
	receipt    *ledger.Receipt
	nodes      map[tree.Node]tree.Hash
	frontier   tree.Frontier
	slots      []crowdedSlot
	indexes    []uint64
	path       tree.Proof
}

type crowdedSlot struct {
	header  ledger.Header
	entries []ledger.PlacedEntry
}

func newCrowded(slots, own, all int) *crowded {
	c := &crowded{Chain: sim.New(sim.NewFormat1Genesis()), nodes: map[tree.Node]tree.Hash{}}
	c.Genesis.WorkLeaves = 1
	holdings := map[string]ledger.Labels{}
	for _, name := range []string{"a", "b", "c", "d", "e", "f"}[:own] {
		holdings[name] = sim.Extent(name, 1)
	}
	c.Admit(c.Update("v", 999_999, holdings))
	c.receipt = c.Receipt("v")
	c.add(crowdedSlot{header: c.State.Last()})

	ids := make([]ledger.DealID, all-own)
	for i := range ids {
		ids[i] = digest.Sum("other", digest.Uint64(uint64(i)))
	}
	for _, deal := range c.State.Deals() {
		ids = append(ids, deal.ID)
	}
	slices.SortFunc(ids, ledger.DealID.Compare)
	var leaves []tree.Hash
	for i, id := range ids {
		if leaves = append(leaves, ledger.Entry{Deal: id}.Leaf()); c.State.Deal(id) != nil {
			c.indexes = append(c.indexes, uint64(i))
		}
	}
	c.path = must.Get(tree.Prove(uint64(all), c.indexes, func(n tree.Node) (tree.Hash, error) { return tree.Root(leaves[n.Index<<n.Level:][:1<<n.Level]), nil }))

	for number := uint64(1); number <= uint64(slots); number++ {
		s, seed := crowdedSlot{}, c.Genesis.Seed(number, c.frontier.Root())
		s.header = ledger.Header{Number: number, TimeMS: c.State.Last().TimeMS + number*c.Genesis.PeriodMS, Records: ledger.Commitment{Root: tree.Root(nil)}}
		s.header.Work, _, _ = c.Genesis.Work().Prove(context.Background(), seed)
		for i, deal := range c.State.Deals() {
			s.entries = append(s.entries, ledger.PlacedEntry{Index: c.indexes[i], Entry: ledger.Entry{Deal: deal.ID, Proof: c.Answer(deal, seed)}})
		}
		root := must.Get(c.path.Root(uint64(all), c.indexes, func(i int, _ tree.Hash) tree.Hash { return s.entries[i].Entry.Leaf() }))
		s.header.Entries = ledger.Commitment{Size: uint64(all), Root: root}
		c.add(s)
	}
	return c
}

func (c *crowded) add(s crowdedSlot) {
	c.slots, c.frontier = append(c.slots, s), c.frontier.Append(s.header.Leaf(), func(n tree.Node, h tree.Hash) { c.nodes[n] = h })
}

func (c *crowded) prove(slots ...uint64) tree.Proof {
	return must.Get(tree.Prove(c.frontier.Size(), slots, func(n tree.Node) (tree.Hash, error) { return c.nodes[n], nil }))
}

func (c *crowded) last() ledger.Header { return c.slots[len(c.slots)-1].header }

func (c *crowded) Tip(context.Context) (ledger.Tip, error) {
	at := ledger.Commitment{Size: c.frontier.Size(), Root: c.frontier.Root()}
	return ledger.Tip{Note: c.Genesis.Note(at, c.Genesis.Cosign(sim.Key("time"), at)), Last: c.last(), Path: c.prove(at.Size - 1)}, nil
}

func (c *crowded) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	request.Size = 1
	return c.Chain.Claim(ctx, request)
}

// Open relies on the deals sharing their samples, which they do when none has missed a slot.
func (c *crowded) Open(_ context.Context, query ledger.Query) (ledger.Openings, error) {
	openings := ledger.Openings{Path: c.prove(query.Slots()...)}
	for _, want := range query.Wants {
		s := c.slots[want.Slot]
		opening := ledger.Opening{Header: s.header}
		if len(want.Deals) > 0 {
			opening.Entries, opening.Path = s.entries, c.path
		}
		openings.Slots = append(openings.Slots, opening)
	}
	return openings, nil
}

// defaultLeaves is the work in a five-minute slot at 25 million hashes a second.
const defaultLeaves = 270 * 25_000_000 / 4096

// These ledgers have one leaf of work. kB-default adds the paths that default work has, at most.
func BenchmarkCertificate(b *testing.B) {
	for _, size := range []struct {
		name            string
		slots, own, all int
	}{
		{"1024-slots", 1024, 1, 1}, {"1024-slots-six-deals", 1024, 6, 6},
		{"1024-slots-among-1000", 1024, 1, 1000}, {"1024-slots-six-among-1000", 1024, 6, 1000}, {"year-among-1000", 105_120, 1, 1000},
	} {
		b.Run(size.name, func(b *testing.B) {
			c, options := newCrowded(size.slots, size.own, size.all), audit.DefaultOptions()
			options.Certify = true
			now := c.last().Time().Add(time.Second)
			file := must.Get(audit.Run(b.Context(), c.Genesis, c.receipt, []audit.Peer{c}, now, options)).Certificate
			for b.Loop() {
				must.Get(audit.Verify(c.Genesis, file, now, options))
			}
			b.ReportMetric(float64(len(file))/1000, "kB")
			b.ReportMetric(float64(len(file)+audit.DefaultSamples*34*bits.Len(defaultLeaves))/1000, "kB-default")
		})
	}
}
