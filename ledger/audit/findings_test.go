package audit

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	"github.com/storna/storna/ledger/internal/trie"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// These are the ledgers of format 2 that the tests share, and the means to lie about them.

func quickly(o *Options) { o.Quick = true }

func ledgerOf(format uint64) *sim.Chain {
	g := sim.NewGenesis()
	g.Format = format
	return sim.New(g)
}

// stating returns v's next update. Its pointer is the same in every attempt.
func stating(c *sim.Chain, q quorum.Quorum, next holdings) ledger.Update {
	update := c.Update("v", 9999, next)
	for i := range update {
		update[i].Terms.Manifest = q.PlainHeader([16]byte{})
	}
	c.Sign(update)
	return update
}

// A tale is a ledger and the receipt for v from its first slot. A test that extends the ledger forks it.
type tale struct {
	*sim.Chain
	receipt *ledger.Receipt
}

// eventful has 13 slots, and other work from slot 7 on, where a ledger of format 1 is upgraded.
// Node c replaces old in slot 4, and a is revised in slots 4, 9 and 11. missedInTale lists the outages.
func eventful(format uint64, unanchored bool) tale {
	c := ledgerOf(format)
	c.Unanchored = unanchored
	c.Admit(stating(c, twoOfThree, shares("a", "b", "old")), c.Update("other", 2, shares("x")))
	receipt := c.Receipt("v")
	grown := func(name string) holdings { return holdings{"a": sim.Extent("a", 1).Union(sim.Extent(name, 1))} }
	c.Run(1, "x", "a")
	c.Run(1, "x", "old")
	c.Run(1)
	c.Admit(stating(c, twoOfThree, holdings{"a": grown("4")["a"], "old": nil, "c": sim.Extent("c", 1)}))
	c.Run(1)
	c.Amend(7, "b")
	c.Run(1, "b")
	c.Run(1, "a")
	c.Admit(stating(c, twoOfThree, grown("9")))
	c.Run(1, "c")
	c.Admit(stating(c, twoOfThree, grown("11")))
	c.Run(1, "b")
	return tale{c, receipt}
}

var (
	missedInTale = map[string][]uint64{"a": {1, 8}, "b": {6, 7, 12}, "c": {10}, "old": {2}}

	foundedTale    = sync.OnceValue(func() tale { return eventful(ledger.NewestFormat, false) })
	upgradedTale   = sync.OnceValue(func() tale { return eventful(ledger.Format, false) })
	unanchoredTale = sync.OnceValue(func() tale { return eventful(ledger.NewestFormat, true) })
)

// youngTale has node a alone hold v, on a ledger of format 2 with one slot.
func youngTale() tale {
	c := sim.New(sim.NewGenesis())
	c.Admit(c.Update("v", 9999, shares("a")))
	return tale{c, c.Receipt("v")}
}

func (l tale) fork() tale { return tale{l.Fork(), l.receipt} }

func (l tale) audit(peer Peer, changes ...func(*Options)) (*Report, error) {
	return runAnyFormat(context.Background(), l.Genesis, l.receipt, []Peer{peer}, l.Now(), options(changes...))
}

func (l tale) anchor(peer Peer) (uint64, tree.Hash, error) {
	return must.Get(NewReader(context.Background(), l.Genesis, []Peer{peer})).Anchor(context.Background(), l.receipt.Volume)
}

func findingOf[T any](c *sim.Chain, inquiry chronicle.Inquiry) T {
	return must.Get(codec.Decode[T](must.Get(c.Open(context.Background(), ledger.Query{Size: c.State.Size(), Inquiry: codec.Encode(inquiry)})).Finding))
}

func (l tale) summary(span ledger.Span) chronicle.Summary {
	return findingOf[chronicle.Summary](l.Chain, chronicle.Inquiry{Topic: chronicle.TopicSummary, Volume: l.receipt.Volume, Span: span})
}

func topicOf(query ledger.Query) chronicle.Topic {
	inquiry, _ := codec.Decode[chronicle.Inquiry](query.Inquiry)
	return inquiry.Topic
}

// retelling returns a peer that edits each finding on one topic.
func retelling[T any](c *sim.Chain, topic chronicle.Topic, edit func(*T)) liar {
	return liar{Chain: c, openings: func(query ledger.Query, openings *ledger.Openings) {
		if topicOf(query) == topic {
			finding := must.Get(codec.Decode[T](openings.Finding))
			edit(&finding)
			openings.Finding = codec.Encode(finding)
		}
	}}
}

// servingAll returns a peer that has one finding for each of these topics.
func servingAll(c *sim.Chain, findings map[chronicle.Topic][]byte) liar {
	return liar{Chain: c, openings: func(query ledger.Query, openings *ledger.Openings) {
		if finding, has := findings[topicOf(query)]; has {
			openings.Finding = finding
		}
	}}
}

func serving(c *sim.Chain, topic chronicle.Topic, finding []byte) liar {
	return servingAll(c, map[chronicle.Topic][]byte{topic: finding})
}

// holdingsIn is Summary.Holdings, for editing.
func holdingsIn(s *chronicle.Summary) (all []*ledger.Holding) {
	for _, change := range s.Changes {
		for i := range change.Left {
			all = append(all, &change.Left[i])
		}
	}
	for i := range s.Proven.State.Deals {
		all = append(all, &s.Proven.State.Deals[i])
	}
	return all
}

func placeOf(s *chronicle.Summary, node string) int {
	return slices.IndexFunc(s.Holdings(), func(h ledger.Holding) bool { return h.Provider == sim.ID(node) })
}

func holdingOf(s *chronicle.Summary, node string) *ledger.Holding {
	return holdingsIn(s)[placeOf(s, node)]
}

func summaryOf(s *chronicle.Summary, node string) *chronicle.DealSummary {
	return &s.Deals[placeOf(s, node)]
}

// relink makes a summary's chains of keys and changes agree with what it lists.
func relink(s *chronicle.Summary) {
	for i, holding := range holdingsIn(s) {
		holding.Keys = tree.Hash{}
		for _, key := range s.Deals[i].Keys {
			holding.Keys = key.Link(holding.Keys)
		}
	}
	s.Proven.State.Changes = tree.Hash{}
	for _, change := range s.Changes {
		s.Proven.State.Changes = change.Link(s.Proven.State.Changes)
	}
}

// rootWith returns the root of a trie in which v has this state. It is alone there, so its path is empty.
func rootWith(state ledger.VolumeState) tree.Hash {
	var volumes *trie.Map[bool]
	return volumes.With(sim.Volume("v").Key(), state.Digest(), true).Root()
}

// signState has the time nodes seal a slot that gives v any state.
func signState(c *sim.Chain, state ledger.VolumeState) {
	slot := c.State.Seal(c.Contents("a", "b", "c"))
	slot.Outline.Header.Volumes = rootWith(state)
	c.PushAs(slot, c.State)
}

func wantRefusal(t *testing.T, name string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", name, err, want)
	}
}
