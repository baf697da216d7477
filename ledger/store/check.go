package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
)

func (s *database) Check(ctx context.Context) (uint64, error) {
	state := ledger.NewState(s.genesis)
	view := s.View()
	for state.Size() < view.State.Size() {
		if err := ctx.Err(); err != nil {
			return state.Size(), err
		}
		next, err := s.checkSlot(state)
		if err != nil {
			return state.Size(), fmt.Errorf("slot %d: %w", state.Size(), err)
		}
		state = next
	}
	sameDeal := func(a, b *ledger.Deal) bool {
		return a.CID == b.CID && state.Version(a.Terms.Volume) == view.State.Version(a.Terms.Volume)
	}
	if state.Commitment() != view.State.Commitment() || !slices.EqualFunc(state.Deals(), view.State.Deals(), sameDeal) {
		return state.Size(), fmt.Errorf("%w: its list of deals in force is wrong", ErrDamaged)
	}
	return state.Size(), nil
}

// asDamage is for what was found wrong with a slot, and not for a failure to look at it.
func asDamage(err error) error {
	if err == nil || errors.Is(err, ErrDamaged) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

func (s *database) checkSlot(state *ledger.State) (next *ledger.State, err error) {
	number := state.Size()
	var slot ledger.Slot
	var full bool
	var tallies *ledger.Tallies
	err = s.read(func(t *txn) {
		defer func() { t.err = asDamage(t.err) }()
		slot.Outline = t.outline(number)
		if full = number >= t.firstFull(); full {
			slot.Work, slot.Entries, tallies = t.work(number), t.allEntries(number), t.tallies(state)
		}
		if t.err != nil {
			return
		}
		next, err = state.Next(&slot.Outline)
		if t.fail(err); t.err != nil {
			return
		}
		t.comparing = true
		if t.putOutline(step{slot: &slot, before: state, after: next}); full {
			t.putProofs(step{slot: &slot, before: state, after: next})
		}
		for _, entry := range slot.Entries {
			if indexed := len(t.missed(entry.Deal, ledger.Span{From: number, To: number})) > 0; indexed != entry.Missed() {
				t.fail(errors.New("the index of missed slots is wrong"))
			}
		}
	})
	if err == nil && full {
		err = asDamage(checkEntries(state, &slot, nil, tallies))
	}
	return next, err
}

// compare stands in for a write during Check. Rows that later slots change are checked by their effect instead.
func (t *txn) compare(bucket string, key, value []byte) {
	stored := t.get(bucket, key)
	switch bucket {
	case metaBucket, missedBucket, inForceBucket, standingsBucket:
	case volumesBucket:
		if version, _ := codec.Decode[uint64](value); decode[uint64](t, bucket, stored) < version {
			t.fail(errors.New("the index of volumes is wrong"))
		}
	default:
		if !bytes.Equal(stored, value) {
			t.fail(fmt.Errorf("a row of %q is wrong", bucket))
		}
	}
}
