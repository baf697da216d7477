package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/volume/root"
)

// Follow yields the volume's history anew whenever the volume has changed, until ctx ends. It works for a shared volume too.
// It looks at the ledger about once a slot, and asks the storage nodes nothing while the volume stays as it was.
//
// Each look that fails yields an error, and Follow goes on. The first good look after that yields a history, changed or not.
// The error matches ErrUnknownVolume for as long as the volume is gone.
func (h *History) Follow(ctx context.Context) iter.Seq2[*History, error] {
	return func(yield func(*History, error) bool) {
		c, known := h.client, h
		sealed := h.volume.Head.Time
		failed := false
		for latest.Sleep(ctx, untilNextSlot(sealed, c.genesis.Period())) {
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
func (h *History) lookAgain(ctx context.Context) (*volume, error) {
	dealer := h.client.dealer
	if h.owned {
		return dealer.Lookup(ctx, h.volume.ID)
	}
	v, err := dealer.Reread(ctx, h.volume)
	if errors.Is(err, root.ErrKey) {
		return nil, dealer.StoredAnew(h.volume.Root.Name)
	}
	return v, err
}

// updatedTo returns the history of v, which is h itself if nothing has changed.
func (h *History) updatedTo(ctx context.Context, v *volume) (*History, error) {
	c := h.client
	if !v.Live() && !c.expired(v) {
		return nil, c.dealer.Unknown(v, h.volume.Root.Name)
	}
	// The end of a lock changes which snapshots are listed.
	if v.Version() == h.volume.Version() && v.Locked() == h.volume.Locked() {
		return h, nil
	}
	return c.wholeHistory(ctx, v, h.owned)
}
