package reading

import (
	"errors"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// A lossReview keeps the home's record of a loss in step with one check.
type lossReview struct {
	dealer *dealing.Dealer
	volume *lookup.Volume
	// earlier is the loss that was on record when the check began, if onRecord.
	earlier  memory.Loss
	onRecord bool
	// thorough says that a check without findings covers unlisted blobs too.
	thorough bool
	// findings counts the holes that the volume does not mark itself, whether they are final or not.
	findings int
}

// reviewLoss makes a check download the blobs that are on record as lost, and note what it finds.
func (h *History) reviewLoss(how *history.Checking, options CheckOptions) *lossReview {
	d, v := h.reader.dealer, h.Volume
	review := &lossReview{dealer: d, volume: v, thorough: options.ReadData == 1 || options.AfterMending}
	if d.Owns(v) && h.owned {
		review.earlier, review.onRecord = d.Loss(v)
	}
	how.Suspects = review.earlier.Blobs
	how.Unread = func(id snapshot.ID, hole error) { d.NoteLostBlob(v, id, hole) }
	report := how.Report
	how.Report = func(s *snapshot.Snapshot, path string, hole error) {
		d.NoteLoss(v, hole)
		if !errors.Is(hole, stripe.ErrLost) || v.IsNewLoss(hole) {
			review.findings++
		}
		report(s, path, hole)
	}
	return review
}

// noteGap counts snapshots that the check could not cover, so that a loss among them stays on record.
func (r *lossReview) noteGap(gap lockGap) {
	r.dealer.NoteLoss(r.volume, gap.err)
	r.findings++
}

// conclude clears the loss if the check, which has run to its end, would have found it again.
func (r *lossReview) conclude() error {
	covered := r.volume.Version() >= r.earlier.Version && (r.thorough || !r.earlier.Unlisted)
	if !r.onRecord || r.findings > 0 || !covered {
		return nil
	}
	return r.dealer.Memory.ClearLoss(r.volume.ID.Alias, r.earlier)
}
