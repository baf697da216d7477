package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sort"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/proofs/tree"
)

var errClaimSize = errors.New("the volume's history in that range is too long for one audit; audit a shorter range")

func (s *database) Tip(context.Context) (ledger.Tip, error) {
	head := s.View().Head
	if head == nil {
		return ledger.Tip{}, errors.New("this node has no signed head yet")
	}
	return head.Tip, nil
}

func (s *database) Claim(_ context.Context, request ledger.ClaimRequest) (claim ledger.Claim, err error) {
	view := s.View()
	if request.Size > view.Signed() || request.Size == 0 {
		return nil, archive.ErrNotKept
	}
	span := request.Span.Clip(ledger.Span{To: request.Size - 1})
	err = s.read(func(t *txn) {
		size := 0
		for key := range t.scan(dealsBucket, volumeKey(request.Volume), nil) {
			id := ledger.DealID(key)
			var deal ledger.DealClaim
			for _, at := range t.chain(id, span.From, request.Size) {
				records := table(t.get(recordsBucket, slotKey(at.Slot)))
				path := t.prove(records.len(), []uint64{at.Index}, records.node)
				deal.Revisions = append(deal.Revisions, ledger.Admission{Revision: t.revision(at), Slot: at.Slot, Index: at.Index, Path: path})
				if size += len(codec.Encode(deal.Revisions[len(deal.Revisions)-1])); size > ledger.MaxClaimBytes {
					t.fail(errClaimSize)
					return
				}
			}
			if len(deal.Revisions) == 0 {
				continue // opened after the head asked about
			}
			last := deal.Revisions[len(deal.Revisions)-1]
			audited := span.Clip(ledger.Span{From: deal.Revisions[0].Slot + 1, To: max(last.Slot, last.Revision.Terms.End)})
			if audited.Len() > 0 && audited.From < view.FirstFull {
				t.fail(archive.ErrNotKept)
			}
			deal.Missed = t.missed(id, audited)
			if size += len(codec.Encode(deal.Missed)); size > ledger.MaxClaimBytes || len(claim) == ledger.MaxClaimDeals {
				t.fail(errClaimSize)
			}
			claim = append(claim, deal)
		}
	})
	return claim, err
}

func (t *txn) missed(deal ledger.DealID, span ledger.Span) (runs []ledger.Span) {
	first, _ := t.floor(missedBucket, deal[:], span.From)
	for key, value := range t.scan(missedBucket, deal[:], slotKey(first)) {
		run := ledger.Span{From: binary.BigEndian.Uint64(key), To: decode[uint64](t, missedBucket, value)}
		if run.From > span.To {
			break
		}
		if run = run.Clip(span); run.Len() > 0 {
			runs = append(runs, run)
		}
	}
	return runs
}

func (s *database) Missed(deal ledger.DealID, span ledger.Span) (runs []ledger.Span, err error) {
	err = s.read(func(t *txn) { runs = t.missed(deal, span) })
	return runs, err
}

func (s *database) Open(_ context.Context, query ledger.Query) (openings ledger.Openings, err error) {
	view := s.View()
	if query.Size > view.Signed() {
		return openings, archive.ErrNotKept
	}
	deals := 0
	for _, want := range query.Wants {
		deals += len(want.Deals)
	}
	if len(query.Wants) > ledger.MaxWants || deals > ledger.MaxWantedDeals {
		return openings, fmt.Errorf("a query may ask for %d slots and %d entries", ledger.MaxWants, ledger.MaxWantedDeals)
	}
	err = s.read(func(t *txn) {
		if len(query.Inquiry) > 0 {
			finding, err := t.chronicle(s.genesis).Answer(query.Inquiry, query.Size, view.State.Charter().FirstTallied())
			openings.Finding = finding
			t.fail(err)
			return
		}
		if canPrefetch {
			t.prefetch(s.file, keysOf(query))
		}
		openings = t.openAll(view.State.Charter(), query)
	})
	return openings, err
}

func (t *txn) openAll(charter ledger.Charter, query ledger.Query) (openings ledger.Openings) {
	openings.Path = t.prove(query.Size, query.Slots(), t.node)
	for i := 0; i < len(query.Wants) && t.err == nil; i++ {
		openings.Slots = append(openings.Slots, t.open(charter, query.Wants[i]))
	}
	return openings
}

func (t *txn) open(charter ledger.Charter, want ledger.Want) ledger.Opening {
	opening := ledger.Opening{Header: t.header(want.Slot)}
	if want.Work > 0 {
		seed := charter.Genesis.Seed(want.Slot, t.frontier(want.Slot).Root())
		var err error
		opening.Work, err = charter.Work(want.Slot).Narrow(seed, opening.Header.Work, t.work(want.Slot), int(want.Work-1))
		t.fail(err)
	}
	if len(want.Deals) == 0 || opening.Header.Entries.Size == 0 {
		return opening
	}
	entries := t.entries(want.Slot)
	var indexes []uint64
	for _, deal := range want.Deals {
		indexes = append(indexes, t.locate(entries, deal)...)
	}
	slices.Sort(indexes)
	indexes = slices.Compact(indexes)
	for _, index := range indexes {
		opening.Entries = append(opening.Entries, ledger.PlacedEntry{Index: index, Entry: t.entry(entries, index)})
	}
	opening.Path = t.prove(entries.len(), indexes, entries.node)
	return opening
}

// locate returns the index of a deal's entry, or else those of its would-be neighbours.
func (t *txn) locate(entries table, deal ledger.DealID) (indexes []uint64) {
	at, found := sort.Find(int(entries.len()), func(i int) int { return deal.Compare(t.entry(entries, uint64(i)).Deal) })
	if !found && at > 0 {
		indexes = append(indexes, uint64(at-1))
	}
	if uint64(at) < entries.len() {
		indexes = append(indexes, uint64(at))
	}
	return indexes
}

func (s *database) Aliases(owner ledger.Identity, after tree.Hash) (aliases []tree.Hash, err error) {
	err = s.read(func(t *txn) {
		for key := range t.scan(volumesBucket, owner[:], append(after[:], 0)) {
			if aliases = append(aliases, tree.Hash(key)); len(aliases) == archive.MaxAliases {
				break
			}
		}
	})
	return aliases, err
}
