package audit

import (
	"context"
	"time"

	"github.com/storna/storna/ledger"
)

// A Bound is one end of the range to audit: a slot, a time, or (the zero
// value) from the volume's start, or up to the present.
type Bound struct {
	slot *uint64
	time time.Time
}

// AtSlot bounds a range at a slot, which it includes.
func AtSlot(slot uint64) Bound { return Bound{slot: &slot} }

// AtTime bounds a range to the slots sealed from, or up to, a time.
func AtTime(t time.Time) Bound { return Bound{time: t} }

func (b Bound) isSet() bool { return b != Bound{} }

// resolve turns bounds into a span of sealed slots, which may be empty.
func (v *verifier) resolve(ctx context.Context, from, to Bound) (ledger.Span, error) {
	if v.head.Size == 0 {
		return noSlots, nil
	}
	span := ledger.Span{To: v.head.Size - 1}
	switch {
	case from.slot != nil:
		span.From = *from.slot
	case !from.time.IsZero():
		count, err := v.sealedBefore(ctx, from.time)
		if err != nil {
			return noSlots, err
		}
		span.From = count
	}
	switch {
	case to.slot != nil:
		span.To = min(span.To, *to.slot)
	case !to.time.IsZero():
		count, err := v.sealedBefore(ctx, to.time.Add(time.Millisecond))
		if err != nil || count == 0 {
			return noSlots, err
		}
		span.To = count - 1
	}
	return span, nil
}

// sealedBefore counts the slots sealed before t, by bisection.
func (v *verifier) sealedBefore(ctx context.Context, t time.Time) (uint64, error) {
	low, high := uint64(0), v.head.Size
	for low < high {
		middle := low + (high-low)/2
		if err := v.openAll(ctx, headersOf(middle)); err != nil {
			return 0, err
		}
		if v.slots[middle].header.Time().Before(t) {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low, nil
}
