package chronicle_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
)

type holdings = map[string]ledger.Labels

var volume = sim.Volume("v")

// story has format 2 from slot 3 on, and a version in slots 0, 1, 4 and 5. The last ends a's deal in slot 7.
// It returns the state after each number of slots too.
var story = sync.OnceValues(func() (*sim.Chain, []*ledger.State) {
	c := sim.New(sim.NewFormat1Genesis())
	states := []*ledger.State{c.State}
	for slot := range 10 {
		switch slot {
		case 0, 1, 4:
			c.Admit(c.Update("v", 99, holdings{"a": sim.Extent(fmt.Sprint(slot), 1)}))
		case 2:
			c.Amend(7, "a")
		case 5:
			c.Admit(c.Update("v", 7, holdings{"a": sim.Extent("4", 1).Union(sim.Extent("5", 1))}))
		default:
			c.Run(1)
		}
		states = append(states, c.State)
	}
	return c, states
})

func ask[T any](c *sim.Chain, size uint64, inquiry chronicle.Inquiry) (finding T, err error) {
	openings, err := c.Open(context.Background(), ledger.Query{Size: size, Inquiry: codec.Encode(inquiry)})
	if err != nil {
		return finding, err
	}
	return must.Get(codec.Decode[T](openings.Finding)), nil
}

func trailOf(deal ledger.DealID, slots ...uint64) chronicle.Inquiry {
	return chronicle.Inquiry{Topic: chronicle.TopicTrail, Deal: deal, Slots: slots}
}

func TestInquiriesThatHaveNoAnswer(t *testing.T) {
	c, states := story()
	deal := states[1].Deals()[0].ID
	for name, test := range map[string]struct {
		size    uint64
		inquiry []byte
	}{
		"bytes after its end":  {10, append(codec.Encode(chronicle.Inquiry{Topic: chronicle.TopicState}), 0)},
		"no topic":             {10, codec.Encode(chronicle.Inquiry{})},
		"an unknown topic":     {10, codec.Encode(chronicle.Inquiry{Topic: chronicle.TopicTrail + 1})},
		"before the upgrade":   {3, codec.Encode(chronicle.Inquiry{Topic: chronicle.TopicState})},
		"no slots":             {10, codec.Encode(trailOf(deal))},
		"too many slots":       {10, codec.Encode(trailOf(deal, slices.Repeat([]uint64{2}, ledger.MaxWants+1)...))},
		"slots out of order":   {10, codec.Encode(trailOf(deal, 3, 2))},
		"a slot not sealed":    {4, codec.Encode(trailOf(deal, 4))},
		"an unknown deal":      {10, codec.Encode(trailOf(ledger.DealID{1}, 2))},
		"before the deal":      {10, codec.Encode(trailOf(deal, 0))},
		"after the deal's end": {10, codec.Encode(trailOf(deal, 7, 8))},
	} {
		if _, err := c.Open(t.Context(), ledger.Query{Size: test.size, Inquiry: test.inquiry}); err == nil {
			t.Errorf("%s: answered", name)
		}
	}
}

// A node is often a slot or more ahead of the head that it is asked under.
func TestFindingsHoldUnderTheHeadAskedAbout(t *testing.T) {
	c, states := story()
	for size := uint64(4); size <= 10; size++ {
		want := states[size].Volume(volume).State
		summary := must.Get(ask[chronicle.Summary](c, size, chronicle.Inquiry{Topic: chronicle.TopicSummary, Volume: volume, Span: ledger.Span{To: 99}}))
		if !summary.Proven.Path.Shows(states[size].Last().Volumes, volume.Key(), want.Digest()) || summary.Proven.Value() != want.Digest() || len(summary.Changes) != int(want.Version) {
			t.Errorf("size %d: %+v", size, summary)
		}
		newest := must.Get(ask[chronicle.Newest](c, size, chronicle.Inquiry{Topic: chronicle.TopicNewest, Volume: volume}))
		page := must.Get(ask[[]chronicle.Admitted](c, size, chronicle.Inquiry{Topic: chronicle.TopicUpdates, Volume: volume, Span: ledger.Span{From: 1}}))
		if newest.Before.Version+1 != want.Version || newest.Admitted.Update[0].CID() != want.Deals[0].CID || len(page) != int(want.Version)-1 {
			t.Errorf("size %d: version %d is the newest, and %d follow the first", size, newest.Before.Version+1, len(page))
		}
		inquiry := trailOf(states[1].Deals()[0].ID)
		for slot := uint64(1); slot < min(size, 8); slot++ {
			inquiry.Slots = append(inquiry.Slots, slot)
		}
		var index ledger.Index
		for _, step := range must.Get(ask[chronicle.Trail](c, size, inquiry)).Steps {
			index = must.Get(step.Apply(index, ledger.SchemePublic))
			if deal := states[step.Reign.From].Deals()[0]; index.Digest() != deal.Index().Digest() || step.Revision != deal.Terms.Number {
				t.Errorf("size %d: step %+v", size, step)
			}
		}
	}
}

func TestAnUnknownVolumeHasNoUpdate(t *testing.T) {
	c, _ := story()
	if newest := must.Get(ask[chronicle.Newest](c, 10, chronicle.Inquiry{Topic: chronicle.TopicNewest})); len(newest.Admitted.Update) > 0 {
		t.Error("it has another volume's")
	}
}

func TestLongFindingsBreakOffAndGoOn(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	// Three such lists exceed a page, and two do not.
	for version := range byte(4) {
		labels := make(ledger.Labels, 1)
		if version < 3 {
			labels = make(ledger.Labels, 52_000)
		}
		for i := range labels {
			labels[i] = ledger.Range{Start: 1 << 20, End: 1 << 21}
			labels[i].Extent[0] = version
			binary.BigEndian.PutUint32(labels[i].Extent[1:], uint32(i))
		}
		contents := c.Contents("a")
		contents.Updates = []ledger.Update{c.Update("v", 99, holdings{"a": labels})}
		c.Push(c.State.Seal(contents))
	}
	c.Run(1, "a")
	for from, want := range map[uint64]int{0: 2, 2: 2} {
		page := must.Get(ask[[]chronicle.Admitted](c, 5, chronicle.Inquiry{Topic: chronicle.TopicUpdates, Volume: volume, Span: ledger.Span{From: from}}))
		if len(page) != want || page[0].Slot != from {
			t.Errorf("from slot %d: %d updates", from, len(page))
		}
	}
	deal := c.Deal("v", "a")
	first, rest := must.Get(ask[chronicle.Trail](c, 5, trailOf(deal.ID, 1, 2, 3, 4))), must.Get(ask[chronicle.Trail](c, 5, trailOf(deal.ID, 4)))
	if len(first.Steps) != 3 || len(rest.Steps) != 1 || !slices.Equal(rest.Steps[0].Add, deal.Labels) {
		t.Errorf("%d steps, and then %d", len(first.Steps), len(rest.Steps))
	}
}

// decodes reports whether a finding is the one encoding of a T.
func decodes[T any](finding []byte) bool {
	value, err := codec.Decode[T](finding)
	return err == nil && bytes.Equal(codec.Encode(value), finding)
}

func FuzzInquiry(f *testing.F) {
	c, states := story()
	forms := map[chronicle.Topic]func([]byte) bool{
		chronicle.TopicState: decodes[chronicle.Proven], chronicle.TopicSummary: decodes[chronicle.Summary], chronicle.TopicNewest: decodes[chronicle.Newest],
		chronicle.TopicUpdates: decodes[[]chronicle.Admitted], chronicle.TopicTrail: decodes[chronicle.Trail],
	}
	for topic := chronicle.TopicState; topic < chronicle.TopicTrail; topic++ {
		f.Add(codec.Encode(chronicle.Inquiry{Topic: topic, Volume: volume, Span: ledger.Span{From: 1, To: 6}}), uint8(10))
	}
	f.Add(codec.Encode(trailOf(states[1].Deals()[0].ID, 1, 3, 7)), uint8(10))
	f.Fuzz(func(t *testing.T, inquiry []byte, size uint8) {
		if len(inquiry) == 0 {
			return
		}
		openings, err := c.Open(t.Context(), ledger.Query{Size: uint64(size) % (c.State.Size() + 1), Inquiry: inquiry})
		if err == nil && !forms[must.Get(codec.Decode[chronicle.Inquiry](inquiry)).Topic](openings.Finding) {
			t.Fatal("the finding does not have its topic's form")
		}
	})
}
