// Package ledgertest grows a ledger in memory, with real proofs but no network
// and no waiting. Tests and benchmarks use it to get months of slots in seconds.
package ledgertest

import (
	"context"
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// Key returns the signing key of the party with this name.
func Key(name string) ed25519.PrivateKey {
	seed := digest.Sum("simulated-party", []byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

// ID returns the identity of the party with this name.
func ID(name string) ledger.Identity { return ledger.IdentityOf(Key(name)) }

// NewGenesis returns a genesis of the newest format with very little work, kept by the party "time".
func NewGenesis() *ledger.Genesis {
	g := ledger.NewGenesis("simulated", time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), ledger.DefaultPeriod, ID("admin"), ID("time"))
	g.WorkLeaves, g.ChainLength, g.Openings = 12, 2, 4
	return g
}

// NewFormat1Genesis is NewGenesis in format 1. It is for tests of what only that format has,
// such as its certificates, its lookups and the upgrade to format 2.
func NewFormat1Genesis() *ledger.Genesis {
	g := NewGenesis()
	g.Format = ledger.Format
	return g
}

// A Chain is a ledger together with all its parties. It panics if asked for the impossible.
type Chain struct {
	Genesis *ledger.Genesis
	State   *ledger.State
	Slots   []ledger.Slot
	// Signers sign the head.
	Signers []ed25519.PrivateKey
	// Quorum is what updates state. With the zero value they state nothing.
	Quorum quorum.Quorum
	// Unanchored keeps anchors out of updates under format 2.
	Unanchored bool

	nodes    map[tree.Node]tree.Hash
	keys     map[ledger.Identity]ed25519.PrivateKey
	chunks   chunks
	attempts uint64 // makes each manifest pointer fresh
	rows     rows
	missed   map[ledger.DealID][]ledger.Span
}

// New returns an empty ledger.
func New(g *ledger.Genesis) *Chain {
	return &Chain{
		Genesis: g, State: ledger.NewState(g), Signers: []ed25519.PrivateKey{Key("time")},
		nodes: map[tree.Node]tree.Hash{}, keys: map[ledger.Identity]ed25519.PrivateKey{}, chunks: chunks{},
		rows: rows{}, missed: map[ledger.DealID][]ledger.Span{},
	}
}

// Now returns the time of the last slot.
func (c *Chain) Now() time.Time { return c.State.Last().Time() }

// Contents does the open slot's work and answers it for all storage nodes but the absent ones.
func (c *Chain) Contents(absent ...string) ledger.Contents {
	contents := ledger.Contents{Now: c.Now().Add(c.Genesis.Period()), Answers: map[ledger.DealID][]byte{}, Tallies: c.Tallies()}
	var err error
	contents.WorkRoot, contents.Work, err = c.State.Work().Prove(context.Background(), c.State.Seed())
	for _, deal := range must.Get(c.State.Deals(), err) {
		if !slices.ContainsFunc(absent, func(name string) bool { return ID(name) == deal.Terms.Provider }) {
			contents.Answers[deal.ID] = c.Answer(deal, c.State.Seed())
		}
	}
	return contents
}

// Push appends a slot whose outline is valid. It does not check the proofs.
func (c *Chain) Push(slot *ledger.Slot) { c.PushAs(slot, must.Get(c.State.Next(&slot.Outline))) }

// PushAs appends any slot, and takes the deals and rosters of after as its outcome.
func (c *Chain) PushAs(slot *ledger.Slot, after *ledger.State) {
	frontier := c.State.Frontier().Append(slot.Outline.Header.Leaf(), func(node tree.Node, hash tree.Hash) { c.nodes[node] = hash })
	if frontier.Root() != after.Commitment().Root {
		versions, histories := map[ledger.VolumeID]uint64{}, map[ledger.VolumeID]ledger.VolumeHistory{}
		for _, deal := range after.Deals() {
			id := deal.Terms.Volume
			versions[id], histories[id] = after.Version(id), after.Volume(id)
		}
		after = ledger.RestoreState(c.Genesis, frontier, slot.Outline.Header, after.Rosters(), after.Deals(), versions).WithHistory(after.Charter().Amendments, histories)
	}
	c.record(slot, after)
	c.State, c.Slots = after, append(c.Slots, *slot)
}

// Run seals n slots, which the absent storage nodes miss.
func (c *Chain) Run(n int, absent ...string) {
	for range n {
		c.Push(c.State.Seal(c.Contents(absent...)))
	}
}

// Stall seals one slot that many periods late.
func (c *Chain) Stall(periods int, absent ...string) {
	contents := c.Contents(absent...)
	contents.Now = contents.Now.Add(time.Duration(periods) * c.Genesis.Period())
	c.Push(c.State.Seal(contents))
}

// Admit seals one slot with these updates.
func (c *Chain) Admit(updates ...ledger.Update) {
	contents := c.Contents()
	contents.Updates = updates
	c.Push(c.State.Seal(contents))
}

// Roster returns the admin's record that makes these parties the time nodes.
func (c *Chain) Roster(handover bool, names ...string) ledger.Roster {
	roster := ledger.Roster{Previous: c.Genesis.LastRoster(c.State.Rosters()), Handover: handover, Slot: c.State.Size()}
	for _, name := range names {
		roster.Members = append(roster.Members, ID(name))
	}
	slices.SortFunc(roster.Members, ledger.Identity.Compare)
	if handover {
		roster.Root = c.State.Commitment().Root
	}
	roster.Sign(c.Genesis.ID(), Key("admin"))
	return roster
}

// Change seals one slot with a new roster, whose members sign from then on.
func (c *Chain) Change(handover bool, names ...string) {
	contents := c.Contents()
	contents.Rosters = []ledger.Roster{c.Roster(handover, names...)}
	c.Push(c.State.Seal(contents))
	c.Signers = nil
	for _, name := range names {
		c.Signers = append(c.Signers, Key(name))
	}
}

// Amendment returns the admin's record that gives the slots after the open one the newest format, and this much work.
func (c *Chain) Amendment(workLeaves uint64) ledger.Amendment {
	a := c.State.Charter().Draft()
	a.Slot, a.Format, a.WorkLeaves = c.State.Size()+1, ledger.NewestFormat, workLeaves
	a.Sign(c.Genesis.ID(), Key("admin"))
	return a
}

// Amend seals one slot with such an amendment, which the absent storage nodes miss.
func (c *Chain) Amend(workLeaves uint64, absent ...string) {
	contents := c.Contents(absent...)
	contents.Amendments = []ledger.Amendment{c.Amendment(workLeaves)}
	c.Push(c.State.Seal(contents))
}

// Head returns the verified head.
func (c *Chain) Head() *ledger.Head {
	return must.Get(c.Genesis.VerifyTip(must.Get(c.Tip(context.Background()))))
}
