package lookup

import (
	"errors"
	"slices"

	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/proofs/tree"
)

// maxLostBlobs bounds the blobs that a home lists as lost, and so what a check downloads for them.
const maxLostBlobs = 128

// Loss returns the one that this home has on record for a volume in force.
func (l *Ledger) Loss(v *Volume) (loss memory.Loss, found bool) {
	if !v.Live() {
		return memory.Loss{}, false
	}
	return l.Memory.Loss(v.ID.Alias, v.Salt)
}

// IsNewLoss reports data that is gone for good, other than what a put has marked in the volume already.
func (v *Volume) IsNewLoss(err error) bool {
	marked := v.Root.Damaged > 0 && errors.Is(err, stripe.ErrDropped)
	return errors.Is(err, stripe.ErrLost) && !marked
}

// noteLoss does nothing unless err is a loss. The volume is then listed as damaged, and the next put checks all of it.
func (l *Ledger) noteLoss(v *Volume, err error, add func(*memory.Loss)) {
	if !errors.Is(err, stripe.ErrLost) || !l.Owns(v) {
		return
	}
	l.Memory.DropResting(v.ID.Alias)
	if v.Live() && v.IsNewLoss(err) {
		// A full disk must not stop a restore, and the caller reports the loss anyway.
		_ = l.Memory.NoteLoss(v.ID.Alias, v.Salt, v.Version(), l.Now(), add)
	}
}

// NoteLoss records err if it is a loss that any check would find again.
func (l *Ledger) NoteLoss(v *Volume, err error) {
	l.noteLoss(v, err, func(*memory.Loss) {})
}

// NoteLostContents records err if it is a loss that only a download may show, at a place that is not known.
func (l *Ledger) NoteLostContents(v *Volume, err error) {
	l.noteLoss(v, err, func(loss *memory.Loss) { loss.Unlisted = true })
}

// NoteLostBlob records err if it is the loss of a blob that was to be downloaded.
func (l *Ledger) NoteLostBlob(v *Volume, id tree.Hash, err error) {
	l.noteLoss(v, err, func(loss *memory.Loss) {
		switch {
		case slices.Contains(loss.Blobs, id):
		case len(loss.Blobs) < maxLostBlobs:
			loss.Blobs = append(loss.Blobs, id)
		default:
			loss.Unlisted = true
		}
	})
}
