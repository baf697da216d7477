package ledger

import (
	"cmp"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/proofs/tree"
)

// A VolumeState commits to a volume's whole history, in a size that does not grow with it.
// The zero value is that of a volume with no version.
type VolumeState struct {
	_        struct{} `cbor:",toarray"`
	Version  uint64
	Admitted uint64
	Anchored bool // the version's revisions have anchors
	Lineup   Lineup
	Changes  tree.Hash // a chain over every Change
	Deals    []Holding // those that the version left in force, in the order of their providers
	Custody  Custody   `codec:"later"`
	// KeptSince is the slot that admitted the first of keepers' versions after the owner's last, or 0.
	KeptSince uint64 `codec:"later"`
}

// Digest names the state. It is never zero.
func (v *VolumeState) Digest() tree.Hash { return digest.Sum("volume-state", codec.Encode(v)) }

// Key returns the volume's place in a header's trie of volumes.
func (id VolumeID) Key() tree.Hash { return digest.Sum("volume", id.Owner[:], id.Alias[:]) }

// A Lineup is what a version states of its deals. It is zero if the version states nothing.
type Lineup struct {
	_             struct{} `cbor:",toarray"`
	Nodes, Needed uint8
	Behind        uint32 // a bit for each deal that lacks chunks, by its place in VolumeState.Deals
}

// A Holding sums a deal up, as of its newest revision.
type Holding struct {
	_        struct{} `cbor:",toarray"`
	Provider Identity
	Opened   uint64
	Life     Span
	Revision uint64
	CID      CID
	Admitted uint64
	Version  Version
	Closed   bool
	Index    tree.Hash // the digest of the revision's Index
	Reigns   tree.Hash // the root of a tree with a Reign for each earlier revision
	Key      tree.Hash // the digest of the revision's scheme and key
	Keys     tree.Hash // a chain over every KeyChange
}

// Deal returns the deal's ID.
func (h *Holding) Deal(network CID, volume VolumeID) DealID {
	return (&Terms{Volume: volume, Provider: h.Provider, Opened: h.Opened}).Deal(network)
}

// A Reign is a revision's index, in force after one slot and through another.
type Reign struct {
	_               struct{} `cbor:",toarray"`
	Admitted, Until uint64
	Index           tree.Hash
}

// Leaf returns the reign's hash in its deal's tree of reigns.
func (r Reign) Leaf() tree.Hash { return tree.Leaf(codec.Encode(r)) }

// A KeyChange is a deal's first key, or another that a slot admitted.
type KeyChange struct {
	_      struct{} `cbor:",toarray"`
	Slot   uint64
	Scheme SchemeID
	Key    []byte
}

// Link returns a chain of key changes with this one added. The empty chain is zero.
func (k *KeyChange) Link(chain tree.Hash) tree.Hash {
	return digest.Sum("keys", chain[:], codec.Encode(k))
}

// A Change is a version that bears on the verdict: it has other deals or another lineup than the one before, or states none.
type Change struct {
	_       struct{} `cbor:",toarray"`
	Slot    uint64
	Version uint64
	Lineup  Lineup
	Pointer []byte    // the manifest pointer, if it states no lineup; its owner reads one from it
	Left    []Holding // the deals that closed with this version, or had lapsed
}

// Link returns a chain of changes with this one added. The empty chain is zero.
func (c *Change) Link(chain tree.Hash) tree.Hash {
	return digest.Sum("changes", chain[:], codec.Encode(c))
}

// A VolumeHistory is a volume's state with what it takes to continue it. It is immutable.
type VolumeHistory struct {
	State  VolumeState
	Reigns []tree.Frontier // for each of State.Deals
	Moves  uint64          // counts towards MaxMoves
}

// Additions are what a version adds to the chains and trees that its volume's state commits to.
type Additions struct {
	Change *Change
	// Keys and Nodes go by the position of the revision in its update.
	Keys  map[int]KeyChange
	Nodes map[int]map[tree.Node]tree.Hash
}

type heldDeal struct {
	Holding
	reigns tree.Frontier
}

// Next returns the history once slot has admitted a whole update, whose revisions leave indexes with these digests.
func (v VolumeHistory) Next(slot uint64, update Update, indexes []tree.Hash) (VolumeHistory, Additions) {
	deals := make([]heldDeal, len(v.State.Deals))
	for i, holding := range v.State.Deals {
		deals[i] = heldDeal{holding, v.Reigns[i]}
	}
	added, opened := Additions{Keys: map[int]KeyChange{}, Nodes: map[int]map[tree.Node]tree.Hash{}}, false
	for i := range update {
		t := &update[i].Terms
		at := slices.IndexFunc(deals, func(d heldDeal) bool { return d.Provider == t.Provider && d.Opened == t.Opened })
		if at < 0 {
			at, opened = len(deals), true
			deals = append(deals, heldDeal{Holding: Holding{Provider: t.Provider, Opened: t.Opened, Life: Span{From: slot + 1}}})
		} else {
			nodes, d := map[tree.Node]tree.Hash{}, &deals[at]
			d.reigns = d.reigns.Append(Reign{Admitted: d.Admitted, Until: slot, Index: d.Index}.Leaf(), func(n tree.Node, h tree.Hash) { nodes[n] = h })
			added.Nodes[i] = nodes
		}
		d := &deals[at]
		d.Life.To, d.Revision, d.CID, d.Admitted = max(t.End, slot), t.Number, update[i].CID(), slot
		d.Version, d.Closed, d.Index, d.Reigns = t.Version, t.Closes(), indexes[i], d.reigns.Root()
		if key := keyDigest(t.Scheme, t.Key); key != d.Key {
			change := KeyChange{Slot: slot, Scheme: t.Scheme, Key: t.Key}
			d.Key, d.Keys, added.Keys[i] = key, change.Link(d.Keys), change
		}
	}
	slices.SortStableFunc(deals, func(a, b heldDeal) int { return a.Provider.Compare(b.Provider) })

	terms := &update[0].Terms
	next := VolumeHistory{State: VolumeState{Version: terms.Version.Number, Admitted: slot, Anchored: terms.Anchor != Anchor{}, Changes: v.State.Changes}}
	if next.State.Custody = terms.Custody; terms.Kept() {
		next.State.KeptSince = cmp.Or(v.State.KeptSince, slot)
	}
	next.Moves = v.movesAfter(slot, update)
	change := &Change{Slot: slot, Version: terms.Version.Number}
	for _, d := range deals {
		if d.Life.To <= slot {
			change.Left = append(change.Left, d.Holding)
		} else {
			next.State.Deals, next.Reigns = append(next.State.Deals, d.Holding), append(next.Reigns, d.reigns)
		}
	}
	if change.Lineup = lineupOf(terms, next.State.Deals); change.Lineup == (Lineup{}) {
		change.Pointer = terms.Manifest
	}
	next.State.Lineup = change.Lineup
	if opened || len(change.Left) > 0 || change.Lineup != v.State.Lineup || change.Lineup == (Lineup{}) {
		next.State.Changes, added.Change = change.Link(v.State.Changes), change
	}
	return next, added
}

func lineupOf(terms *Terms, deals []Holding) Lineup {
	q, _ := quorum.Read(terms.Manifest, terms.Version.Number)
	lineup := Lineup{Nodes: uint8(q.Nodes), Needed: uint8(q.Needed)}
	whole := quorum.Whole(q, deals, func(h Holding) uint64 { return h.Version.Number })
	// A keeper cannot restate how many are behind.
	if c := &terms.Custody; len(c.Shares) > 0 && q.Needed > 0 {
		whole = slices.DeleteFunc(slices.Clone(deals), func(h Holding) bool { return !c.Whole(h.Index) })
	}
	for i, deal := range deals {
		if !slices.Contains(whole, deal) {
			lineup.Behind |= 1 << i
		}
	}
	return lineup
}
