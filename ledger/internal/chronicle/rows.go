package chronicle

import (
	"cmp"
	"fmt"
	"iter"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/trie"
	"github.com/storna/storna/proofs/tree"
)

// A Series names rows that are ordered by a number.
type Series struct {
	Kind byte
	Of   tree.Hash
}

// The kinds of series.
const (
	versionRows  = 'v' // of a volume's key: slot → versionRow
	changeRows   = 'c' // of a volume's key: slot → Change
	revisionRows = 'r' // of a deal: slot → revisionRow
	keyRows      = 'k' // of a deal: slot → KeyChange
	reignRows    = 'n' // of a deal: a node's place → its hash, in the tree of reigns
	trieRows     = 't' // of a hash: 0 → the node of a trie that has it
)

type versionRow struct {
	_     struct{} `cbor:",toarray"`
	State ledger.VolumeState
	Index uint64 // of its first revision among the slot's records
	Moves uint64 `codec:"later"`
}

type plainVersionRow versionRow

// MarshalCBOR implements cbor.Marshaler.
func (r versionRow) MarshalCBOR() ([]byte, error) { return codec.Trim(plainVersionRow(r)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (r *versionRow) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainVersionRow)(r)) }

type revisionRow struct {
	_     struct{} `cbor:",toarray"`
	Index uint64
	Full  bool
}

// A Source is a ledger with room for the chronicle's rows, none of which ever changes.
// It remembers its first error; after one, it may return zero values.
type Source interface {
	Put(series Series, number uint64, value []byte)
	// Floor returns the last row numbered at most that. Its value is nil if there is none.
	Floor(series Series, number uint64) (uint64, []byte)
	// From yields the rows numbered at least that.
	From(series Series, number uint64) iter.Seq2[uint64, []byte]
	Header(slot uint64) ledger.Header
	Revision(slot, index uint64) ledger.Revision
	// Records returns the path of some of a slot's records.
	Records(slot uint64, indexes []uint64) tree.Proof
	// Tally returns the tally in a deal's entry.
	Tally(deal ledger.DealID, slot uint64) ledger.Tally
	// Missed returns a deal's runs of missed slots within span, and fails if it does not know them.
	Missed(deal ledger.DealID, span ledger.Span) []ledger.Span
	// Damaged reports, unless err is nil, that the rows are not as they were written.
	Damaged(err error)
}

// A Chronicle reads and writes a source's rows.
type Chronicle struct {
	Source
	Network ledger.CID
}

func decode[T any](c Chronicle, data []byte) T {
	value, err := codec.Decode[T](data)
	c.Damaged(err)
	return value
}

// all returns the rows of the slots before size. It takes their bytes from budget, and stops once that is overdrawn.
func all[T any](c Chronicle, series Series, size uint64, budget *int) (values []T) {
	for slot, value := range c.From(series, 0) {
		if slot >= size {
			break
		}
		if *budget -= len(value); *budget < 0 {
			break
		}
		values = append(values, decode[T](c, value))
	}
	return values
}

func ofDeal(kind byte, deal ledger.DealID) Series { return Series{kind, tree.Hash(deal)} }

// place orders nodes as they are completed.
func place(node tree.Node) uint64 { return ((node.Index+1)<<node.Level-1)<<6 | uint64(node.Level) }

func (c Chronicle) reignNodes(deal ledger.DealID) tree.Lookup {
	return func(node tree.Node) (tree.Hash, error) {
		number, value := c.Floor(ofDeal(reignRows, deal), place(node))
		if number != place(node) || len(value) != len(tree.Hash{}) {
			return tree.Hash{}, fmt.Errorf("deal %s lacks a node of its reigns", deal.Short())
		}
		return tree.Hash(value), nil
	}
}

func (c Chronicle) putNode(hash tree.Hash, node []byte) { c.Put(Series{trieRows, hash}, 0, node) }

func (c Chronicle) path(root, key tree.Hash) trie.Path {
	path, err := trie.Prove(root, key, func(hash tree.Hash) (node trie.Node, _ error) {
		_, value := c.Floor(Series{trieRows, hash}, 0)
		copy(node[:], value)
		return node, nil
	})
	c.Damaged(err)
	return path
}

// version returns the volume's last version among the first size slots, or the zero one.
func (c Chronicle) version(volume ledger.VolumeID, size uint64) (row versionRow) {
	if _, value := c.Floor(Series{versionRows, volume.Key()}, size-1); size > 0 && value != nil {
		row = decode[versionRow](c, value)
	}
	return row
}

// History returns a volume's history after the first size slots.
func (c Chronicle) History(volume ledger.VolumeID, size uint64) ledger.VolumeHistory {
	row := c.version(volume, size)
	history := ledger.VolumeHistory{State: row.State, Moves: row.Moves}
	for _, deal := range history.State.Deals {
		reigns, err := tree.LoadFrontier(deal.Revision, c.reignNodes(deal.Deal(c.Network, volume)))
		c.Damaged(err)
		history.Reigns = append(history.Reigns, reigns)
	}
	return history
}

// Record writes the rows of a slot that has been checked, which took one state to another.
func (c Chronicle) Record(outline *ledger.Outline, before, after *ledger.State) {
	c.recordUpdates(outline, before.Volume, func(deal ledger.DealID, _ *ledger.Terms) ledger.Index {
		return cmp.Or(after.Deal(deal), &ledger.Deal{}).Index()
	})
	switch first := before.Charter().FirstTallied(); {
	case before.Size() == first:
		after.VolumeNodes(nil, c.putNode)
	case before.Size() > first:
		after.VolumeNodes(before, c.putNode)
	}
}

// CatchUp writes the rows of slots of format 1 that were stored without them.
func (c Chronicle) CatchUp(outlines iter.Seq[*ledger.Outline]) {
	indexes := map[ledger.DealID]ledger.Index{}
	for outline := range outlines {
		slot := outline.Header.Number
		history := func(volume ledger.VolumeID) ledger.VolumeHistory { return c.History(volume, slot) }
		c.recordUpdates(outline, history, func(deal ledger.DealID, terms *ledger.Terms) ledger.Index {
			index, known := indexes[deal]
			if !known && !terms.Labels.Full {
				index = c.revisionIn(deal, slot, revision{}).index
			}
			index, err := index.Apply(terms.Scheme, terms.Labels)
			c.Damaged(err)
			indexes[deal] = index
			return index
		})
	}
}

func (c Chronicle) recordUpdates(outline *ledger.Outline, history func(ledger.VolumeID) ledger.VolumeHistory, index func(ledger.DealID, *ledger.Terms) ledger.Index) {
	slot, first := outline.Header.Number, uint64(0)
	for _, update := range outline.Updates {
		volume, deals, indexes := update[0].Terms.Volume, make([]ledger.DealID, len(update)), make([]tree.Hash, len(update))
		for i := range update {
			deals[i] = update[i].Terms.Deal(c.Network)
			indexes[i] = index(deals[i], &update[i].Terms).Digest()
		}
		next, added := history(volume).Next(slot, update, indexes)
		c.Put(Series{versionRows, volume.Key()}, slot, codec.Encode(versionRow{State: next.State, Index: first, Moves: next.Moves}))
		if added.Change != nil {
			c.Put(Series{changeRows, volume.Key()}, slot, codec.Encode(added.Change))
		}
		for i, deal := range deals {
			c.Put(ofDeal(revisionRows, deal), slot, codec.Encode(revisionRow{Index: first + uint64(i), Full: update[i].Terms.Labels.Full}))
			if key, changed := added.Keys[i]; changed {
				c.Put(ofDeal(keyRows, deal), slot, codec.Encode(key))
			}
			for node, hash := range added.Nodes[i] {
				c.Put(ofDeal(reignRows, deal), place(node), hash[:])
			}
		}
		first += uint64(len(update))
	}
}

// A revision is a deal as one slot left it.
type revision struct {
	admitted uint64
	terms    ledger.Terms
	index    ledger.Index
	work     int // the ranges and segments of all the indexes that led to it
}

// revisionIn returns the last revision admitted before a slot. It starts from an earlier one, if that is not zero and saves reading.
func (c Chronicle) revisionIn(deal ledger.DealID, slot uint64, earlier revision) revision {
	var later []revision
	for full := false; !full && slot > 0; {
		admitted, value := c.Floor(ofDeal(revisionRows, deal), slot-1)
		if value == nil || earlier.terms.Version.Number > 0 && admitted == earlier.admitted {
			break
		}
		row := decode[revisionRow](c, value)
		later, slot, full = append(later, revision{admitted: admitted, terms: c.Revision(admitted, row.Index).Terms}), admitted, row.Full
	}
	for i := len(later) - 1; i >= 0; i-- {
		var err error
		later[i].index, err = earlier.index.Apply(later[i].terms.Scheme, later[i].terms.Labels)
		c.Damaged(err)
		later[i].work = earlier.work + 1 + len(later[i].index.Labels) + len(later[i].index.Table)
		earlier, later[i] = later[i], revision{}
	}
	return earlier
}

// turns returns a deal's turns after a window's first slot.
func (c Chronicle) turns(missed []ledger.Span, window ledger.Span) (turns []ledger.Turn) {
	for _, run := range missed {
		for _, slot := range []uint64{run.From, run.To + 1} {
			if slot > window.From && slot <= window.To {
				turns = append(turns, ledger.Turn{Slot: slot, TimeMS: c.Header(slot - 1).TimeMS})
			}
		}
	}
	return turns
}

// Fold sums up the slots before an upgrade, for the deals that have missed any. The source must have kept all of them.
// It returns what the first slot of format 2 continues from, and a function that writes the rows which prove its Past.
func (c Chronicle) Fold(deals iter.Seq[ledger.DealID], firstTallied uint64) (*ledger.Tallies, func(Chronicle)) {
	tallies := &ledger.Tallies{Deals: map[ledger.DealID]ledger.Tally{}}
	var past *trie.Map[struct{}]
	for deal := range deals {
		admitted, value := c.Floor(ofDeal(revisionRows, deal), firstTallied-1)
		if value == nil {
			continue
		}
		end := c.Revision(admitted, decode[revisionRow](c, value).Index).Terms.End
		window, tally := ledger.Span{To: min(max(end, admitted), firstTallied-1)}, ledger.FirstTally(deal)
		for _, turn := range c.turns(c.Missed(deal, window), window) {
			tally = tally.After(turn)
		}
		if tally != ledger.FirstTally(deal) {
			tallies.Deals[deal], past = tally, past.With(tree.Hash(deal), tally.Hash, struct{}{})
		}
	}
	tallies.Past = past.Root()
	return tallies, func(to Chronicle) { past.Since(nil, func(node trie.Node) { to.putNode(node.Hash(), node[:]) }) }
}
