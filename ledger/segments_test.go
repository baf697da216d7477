package ledger_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
)

var indexKey = segment.NewSecretKey([32]byte{})

// An indexed is a segmented deal with node a, and the labels that it stands for.
type indexed struct {
	*sim.Chain
	labels ledger.Labels
	table  segment.Table
}

// next returns the update that makes these the labels.
func (x *indexed) next(labels ledger.Labels) ledger.Update {
	x.table, x.labels = x.table.Apply(x.labels.Edits(labels), labels), labels
	update := x.Update("v", 9999, map[string]ledger.Labels{"a": sim.Extent("unused", 1)})
	terms := &update[0].Terms
	terms.Scheme, terms.Key, terms.Labels = ledger.SchemeSegmented, indexKey.Public(sim.TagKey().Public()), ledger.WholeTable(x.table)
	terms.Anchor.Index = ledger.Index{Table: x.table}.Digest()
	if deal := x.Deal("v", "a"); deal != nil {
		terms.Labels = deal.DraftTable(x.table).Labels
	}
	x.Sign(update)
	return update
}

func (x *indexed) seal(updates ...ledger.Update) *ledger.Slot {
	contents := x.Contents("a")
	contents.Updates = updates
	return x.State.Seal(contents)
}

func (x *indexed) answer() ledger.Statement {
	statement := x.Deal("v", "a").Statement(x.Genesis, x.State.Seed(), nil)
	statement.Proof = ledger.SchemeSegmented.Answer(must.Get(segment.Prove(sim.Powers(), statement.Segmented().Challenge, func(s segment.Segment) (segment.Signed, error) {
		return indexKey.Sign(s.LabelsAt(x.labels, x.table[:slices.Index(x.table, s)].Count())), nil
	}, func(label por.Label) ([]byte, por.Tag, error) {
		tag, err := sim.TagKey().Tag(label, label.Bytes())
		return label.Bytes(), tag, err
	})))
	return statement
}

// edited inserts, deletes or modifies a chunk count times. Each new chunk has its own extent, as if from its own put.
func edited(random *rand.Rand, labels ledger.Labels, count int) ledger.Labels {
	var positions []uint64
	var added ledger.Labels
	for chunks := labels.Count(); count > 0; count-- {
		kind := random.IntN(3)
		if kind > 0 {
			positions = append(positions, random.Uint64N(chunks))
		}
		if kind < 2 {
			added = append(added, sim.Extent(fmt.Sprint(random.Uint64()), 1)...)
		}
	}
	slices.Sort(positions)
	return labels.Minus(ledger.LabelsOf(labels.At(positions)...)).Union(added)
}

func TestTheLedgersTableFollowsAnyEdits(t *testing.T) {
	random, x := rand.New(rand.NewPCG(1, 2)), &indexed{Chain: sim.New(sim.NewGenesis())}
	x.Push(x.seal(x.next(sim.Extent("v", 30_000))))
	deltas := 0
	for round := range 60 {
		labels := edited(random, x.labels, 1+random.IntN(3))
		if round%6 == 0 {
			cut := x.labels[random.IntN(len(x.labels))]
			cut.End = cut.Start + random.Uint32N(1500) + 1
			labels = labels.Minus(ledger.Labels{cut}).Union(sim.Extent(fmt.Sprint(round), 1+random.Uint32N(1500)))
		}
		update := x.next(labels)
		x.Push(x.seal(update))
		deal := x.Deal("v", "a")
		if !deal.Table.Lists(labels) || deal.Labels != nil || slices.ContainsFunc(deal.Table, func(s segment.Segment) bool { return s.Size < segment.MaxSize/2 }) {
			t.Fatalf("round %d left %v", round, deal.Table)
		}
		if !update[0].Terms.Labels.Full {
			deltas++
		}
	}
	if deltas < 30 || deltas == 60 {
		t.Errorf("%d of 60 revisions were deltas", deltas)
	}
}

func TestASegmentedAnswerIsForOneTable(t *testing.T) {
	x := &indexed{Chain: sim.New(sim.NewGenesis())}
	x.Push(x.seal(x.next(sim.Extent("v", 5))))
	good := x.answer()
	stale, bare := good, good
	stale.Table = segment.Table{}.Apply([]segment.Edit{{Add: 5}}, sim.Extent("w", 5))
	bare.Proof = slices.Concat([]byte{byte(ledger.SchemeDelegated)}, good.Proof[1:])
	for i, err := range ledger.VerifyProofs([]ledger.Statement{good, stale, bare}, 0) {
		if (err == nil) != (i == 0) {
			t.Errorf("statement %d: %v", i, err)
		}
	}
}

func TestEachRuleOnTables(t *testing.T) {
	entry := segment.Table{{Size: 1}}.Bytes()
	for name, c := range map[string]struct {
		change func(*ledger.Terms)
		rule   ledger.Rule
	}{
		"ranges too": {func(t *ledger.Terms) { t.Labels.Add = sim.Extent("x", 1) }, ledger.RuleLabels},
		"a public deal": {func(t *ledger.Terms) {
			t.Scheme, t.Key, t.Labels = 1, t.Key[:por.KeySize], ledger.LabelChange{Full: true, Add: sim.Extent("x", 1), Table: t.Labels.Table}
		}, ledger.RuleLabels},
		"a cut entry":    {func(t *ledger.Terms) { t.Labels.Table = []ledger.Splice{{Drop: 1, Add: entry[1:]}} }, ledger.RuleLabels},
		"past the end":   {func(t *ledger.Terms) { t.Labels.Table = []ledger.Splice{{Keep: 10, Drop: 1<<32 - 1}} }, ledger.RuleLabels},
		"an idle splice": {func(t *ledger.Terms) { t.Labels.Table = []ledger.Splice{{Keep: 1}} }, ledger.RuleLabels},
		"full is due":    {func(t *ledger.Terms) { t.Labels.Table = []ledger.Splice{{Drop: 10, Add: slices.Repeat(entry, 3)}} }, ledger.RuleLabels},
		"too many":       {func(t *ledger.Terms) { t.Labels = ledger.WholeTable(slices.Repeat(segment.Table{{Size: 1}}, 21)) }, ledger.RuleLimit},
		"a public key":   {func(t *ledger.Terms) { t.Key = t.Key[:por.KeySize] }, ledger.RuleKey},
	} {
		g := sim.NewGenesis()
		g.Limits.Ranges = 20
		x := &indexed{Chain: sim.New(g)}
		x.Push(x.seal(x.next(sim.Extent("v", 10_000))))
		update := x.next(sim.Extent("v", 9_999))
		must.Get(x.State.CheckUpdate(update))
		c.change(&update[0].Terms)
		x.Sign(update)
		if _, err := x.State.CheckUpdate(update); !errors.Is(err, c.rule) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAReaderCannotJoinAtADelta(t *testing.T) {
	x := &indexed{Chain: sim.New(sim.NewGenesis())}
	x.Push(x.seal(x.next(sim.Extent("v", 10_000))))
	if _, err := x.Genesis.Resume(&x.next(sim.Extent("v", 9_999))[0], 1); err == nil || !strings.Contains(err.Error(), "nothing before it") {
		t.Error(err)
	}
}

func TestLargeAnswersCountForMoreDeals(t *testing.T) {
	for limit, want := range map[uint32]error{13: nil, 12: ledger.RuleLimit} {
		g := sim.NewGenesis()
		g.Limits.Deals = limit
		x := &indexed{Chain: sim.New(g)}
		update := x.next(sim.Extent("v", 1))
		if _, err := x.State.Next(&x.seal(update).Outline); !errors.Is(err, want) || x.State.Growth(must.Get(x.State.CheckUpdate(update))) != 13 {
			t.Errorf("with room for %d: %v", limit, err)
		}
	}
}

// BenchmarkTerabyte has the index of 2^40 bytes in 64 KiB chunks, and no data. The state is the revision with the whole table.
func BenchmarkTerabyte(b *testing.B) {
	g := sim.NewGenesis()
	g.Challenged = 128
	x, random := &indexed{Chain: sim.New(g)}, rand.New(rand.NewPCG(1, 2))
	report := func(when string) {
		whole := ledger.Revision{Terms: x.Deal("v", "a").Terms}
		whole.Terms.Labels = ledger.WholeTable(x.table)
		statement := x.answer()
		began := time.Now()
		must.Get(0, ledger.VerifyProofs([]ledger.Statement{statement}, 1)[0])
		b.ReportMetric(time.Since(began).Seconds()*1e3, when+"-verify-ms")
		b.ReportMetric(float64(len(codec.Encode(whole)))/1e6, when+"-state-MB")
		b.ReportMetric(float64(len(statement.Proof)), when+"-proof-B")
	}
	x.Push(x.seal(x.next(sim.Extent("v", 1<<24))))
	report("fresh")
	for range 100 {
		x.Push(x.seal(x.next(edited(random, x.labels, 1000))))
	}
	report("edited")
	b.ReportMetric(float64(len(codec.Encode(x.labels)))/1e6, "as-ranges-MB")
	b.ReportMetric(0, "ns/op")
}
