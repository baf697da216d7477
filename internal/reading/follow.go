package reading

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/volume/root"
)

// Follow yields the history anew whenever the volume has changed, an error for each look that fails, and after that
// a history, changed or not.
func (h *History) Follow(ctx context.Context) iter.Seq2[*History, error] {
	return func(yield func(*History, error) bool) {
		known := h
		sealed := h.Volume.Head.Time
		failed := false
		for latest.Sleep(ctx, untilNextSlot(sealed, h.reader.dealer.Genesis.Period())) {
			var next *History
			v, err := known.lookAgain(ctx)
			if err == nil {
				sealed = v.Head.Time
				next, err = known.updatedTo(ctx, v)
			}
			if ctx.Err() != nil {
				return
			}
			isNews := failed || next != known
			failed = err != nil
			if !failed {
				known = next
			}
			if isNews && !yield(next, err) {
				return
			}
		}
	}
}

// untilNextSlot returns the time until the slot after one should have been sealed and spread.
// The bounds keep a late slot or a wrong clock from making the looks too many or too few.
func untilNextSlot(sealed time.Time, period time.Duration) time.Duration {
	due := sealed.Add(period + period/10)
	return min(max(time.Until(due), period/2), period+period/10)
}

// lookAgain reads the history's volume from the ledger. It does not wait for a queued update.
func (h *History) lookAgain(ctx context.Context) (*lookup.Volume, error) {
	dealer := h.reader.dealer
	if h.owned {
		return dealer.Lookup(ctx, h.Volume.ID)
	}
	v, err := dealer.Reread(ctx, h.Volume)
	if errors.Is(err, root.ErrKey) {
		return nil, dealer.StoredAnew(h.Volume.Root.Name)
	}
	return v, err
}

// updatedTo returns the history of v, which is h itself if nothing has changed.
func (h *History) updatedTo(ctx context.Context, v *lookup.Volume) (*History, error) {
	if err := h.reader.dealer.RequireReadable(v, h.Volume.Root.Name); err != nil {
		return nil, err
	}
	if h.isAsOf(v) {
		return h, nil
	}
	return h.reader.Whole(ctx, v, h.owned)
}
