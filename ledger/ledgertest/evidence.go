package ledgertest

import (
	"context"
	"maps"
	"slices"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A chain serves evidence by scanning its slots. That is slow and plain, which
// makes it the reference that the store's indexes are tested against.

func (c *Chain) node(node tree.Node) (tree.Hash, error) { return c.nodes[node], nil }

func prove(leaves []tree.Hash, indexes ...uint64) tree.Proof {
	return must.Get(tree.Prove(uint64(len(leaves)), indexes, func(node tree.Node) (tree.Hash, error) {
		return tree.Root(leaves[node.Index<<node.Level:][:1<<node.Level]), nil
	}))
}

// Tip signs the ledger as it stands.
func (c *Chain) Tip(context.Context) (ledger.Tip, error) {
	at := c.State.Commitment()
	var cosignatures []ledger.Cosignature
	for _, key := range c.Signers {
		cosignatures = append(cosignatures, c.Genesis.Cosign(key, at))
	}
	tip := ledger.Tip{Note: c.Genesis.Note(at, cosignatures...), Rosters: c.State.Rosters(), Amendments: c.State.Charter().Amendments}
	if at.Size > 0 {
		tip.Last, tip.Path = c.State.Last(), must.Get(tree.Prove(at.Size, []uint64{at.Size - 1}, c.node))
	}
	return tip, nil
}

// Claim gives the true account of a volume.
func (c *Chain) Claim(_ context.Context, request ledger.ClaimRequest) (claim ledger.Claim, err error) {
	deals := map[ledger.DealID]*ledger.DealClaim{}
	for number := range request.Size {
		slot := &c.Slots[number]
		for _, entry := range slot.Entries {
			if deal := deals[entry.Deal]; deal != nil && entry.Missed() && request.Span.Contains(number) {
				if last := len(deal.Missed) - 1; last >= 0 && deal.Missed[last].To+1 == number {
					deal.Missed[last].To = number
				} else {
					deal.Missed = append(deal.Missed, ledger.Span{From: number, To: number})
				}
			}
		}
		for index, revision := range slices.Concat(slot.Outline.Updates...) {
			if revision.Terms.Volume != request.Volume {
				continue
			}
			id := revision.Terms.Deal(c.Genesis.ID())
			if deals[id] == nil || revision.Terms.Labels.Full && number < request.Span.From {
				deals[id] = &ledger.DealClaim{}
			}
			path := prove(slot.Outline.RecordLeaves(), uint64(index))
			deals[id].Revisions = append(deals[id].Revisions, ledger.Admission{Revision: revision, Slot: number, Index: uint64(index), Path: path})
		}
	}
	for _, id := range slices.SortedFunc(maps.Keys(deals), ledger.DealID.Compare) {
		claim = append(claim, *deals[id])
	}
	return claim, nil
}

// Open opens whatever the slots hold, valid or not.
func (c *Chain) Open(_ context.Context, query ledger.Query) (openings ledger.Openings, err error) {
	if len(query.Inquiry) > 0 {
		openings.Finding, err = c.chronicle().Answer(query.Inquiry, query.Size, c.State.Charter().FirstTallied())
		return openings, err
	}
	if openings.Path, err = tree.Prove(query.Size, query.Slots(), c.node); err != nil {
		return openings, err
	}
	for _, want := range query.Wants {
		slot := &c.Slots[want.Slot]
		opening := ledger.Opening{Header: slot.Outline.Header}
		if want.Work > 0 {
			seed := c.Genesis.Seed(want.Slot, must.Get(tree.LoadFrontier(want.Slot, c.node)).Root())
			// Work on another seed may have no such path; an empty one then stands in.
			opening.Work, _ = c.State.Charter().Work(want.Slot).Narrow(seed, opening.Header.Work, slot.Work, int(want.Work-1))
		}
		var indexes []uint64
		for i, entry := range slot.Entries {
			if slices.ContainsFunc(want.Deals, func(deal ledger.DealID) bool { return shows(slot.Entries, i, deal) }) {
				indexes = append(indexes, uint64(i))
				opening.Entries = append(opening.Entries, ledger.PlacedEntry{Index: uint64(i), Entry: entry})
			}
		}
		if len(indexes) > 0 {
			opening.Path = prove(slot.EntryLeaves(), indexes...)
		}
		openings.Slots = append(openings.Slots, opening)
	}
	return openings, nil
}

// shows reports whether entry i is the deal's, or borders the gap where that would be.
func shows(entries []ledger.Entry, i int, deal ledger.DealID) bool {
	order := entries[i].Deal.Compare(deal)
	beyond := i - order
	return order == 0 || beyond < 0 || beyond == len(entries) || entries[beyond].Deal.Compare(deal) == -order
}
