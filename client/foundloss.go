package client

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// maxLostBlobs bounds the blobs that a home lists as lost, and so what a check downloads for them.
const maxLostBlobs = 128

func (c *Client) owns(v *volume) bool { return c.owner != nil && v.ID.Owner == c.owner.Grant.Issuer }

// isNewLoss reports data that is gone for good, other than what a put has marked in the volume already.
func isNewLoss(v *volume, err error) bool {
	marked := v.Root.Damaged > 0 && errors.Is(err, stripe.ErrDropped)
	return errors.Is(err, ErrLost) && !marked
}

// noteLoss does nothing unless err is a loss. The volume is then listed as damaged, and the next put checks all of it.
func (c *Client) noteLoss(v *volume, err error, add func(*dealing.Loss)) {
	if !errors.Is(err, ErrLost) || !c.owns(v) {
		return
	}
	_ = os.Remove(c.dealer.Memory.Path(v.ID.Alias, restingHint)) // the error names --reread too
	if isNewLoss(v, err) {
		// A full disk must not stop a restore, and the caller reports the loss anyway.
		_ = c.dealer.Memory.NoteLoss(v, c.networkTime(), add)
	}
}

// suspect notes a loss that any check would find again.
func (c *Client) suspect(v *volume, err error) {
	c.noteLoss(v, err, func(*dealing.Loss) {})
}

// suspectContents notes a loss that only a download may show, at a place that is not known.
func (c *Client) suspectContents(v *volume, err error) {
	c.noteLoss(v, err, func(loss *dealing.Loss) { loss.Unlisted = true })
}

// suspectBlob notes the loss of a blob that was to be downloaded.
func (c *Client) suspectBlob(v *volume, id snapshot.ID, err error) {
	c.noteLoss(v, err, func(loss *dealing.Loss) {
		switch {
		case slices.Contains(loss.Blobs, id):
		case len(loss.Blobs) < maxLostBlobs:
			loss.Blobs = append(loss.Blobs, id)
		default:
			loss.Unlisted = true
		}
	})
}

// A watchedSource notes each loss that a reader of its blobs meets.
type watchedSource struct {
	blobs   snapshot.Source
	history *History
}

func (s watchedSource) Get(ctx context.Context, id snapshot.ID) ([]byte, error) {
	data, err := s.blobs.Get(ctx, id)
	s.history.client.suspectBlob(s.history.volume, id, err)
	return data, err
}

func (s watchedSource) Prefetch(ctx context.Context, id snapshot.ID) func() ([]byte, error) {
	wait := s.blobs.Prefetch(ctx, id)
	return func() ([]byte, error) {
		data, err := wait()
		s.history.client.suspectBlob(s.history.volume, id, err)
		return data, err
	}
}

// A lossReview keeps the home's record of a loss in step with one check.
type lossReview struct {
	client *Client
	volume *volume
	// earlier is the loss that was on record when the check began, if onRecord.
	earlier  dealing.Loss
	onRecord bool
	// thorough says that a check without findings covers unlisted blobs too.
	thorough bool
	// findings counts the holes that the volume does not mark itself, whether they are final or not.
	findings int
}

// reviewLoss makes a check download the blobs that are on record as lost, and note what it finds.
func (h *History) reviewLoss(how *history.Checking, options CheckOptions) *lossReview {
	c, v := h.client, h.volume
	review := &lossReview{client: c, volume: v, thorough: options.ReadData == 1 || options.afterMending}
	if c.owns(v) && h.owned {
		review.earlier, review.onRecord = c.dealer.Memory.Loss(v)
	}
	how.Suspects = review.earlier.Blobs
	how.Unread = func(id snapshot.ID, hole error) { c.suspectBlob(v, id, hole) }
	report := how.Report
	how.Report = func(s *snapshot.Snapshot, path string, hole error) {
		c.suspect(v, hole)
		if !errors.Is(hole, ErrLost) || isNewLoss(v, hole) {
			review.findings++
		}
		report(s, path, hole)
	}
	return review
}

// conclude clears the loss if the check, which has run to its end, would have found it again.
func (r *lossReview) conclude() error {
	covered := r.volume.Version() >= r.earlier.Version && (r.thorough || !r.earlier.Unlisted)
	if !r.onRecord || r.findings > 0 || !covered {
		return nil
	}
	return r.client.dealer.Memory.ClearLoss(r.volume, r.earlier)
}

// confirmMending checks a volume after a put, if a loss is on record. A put that finds nothing to mend has not
// shown that nothing is lost: a node may say that it has a chunk, and not serve it.
func (u *update) confirmMending(ctx context.Context, result *PutResult) error {
	if result == nil || result.DryRun {
		return nil
	}
	_, onRecord := u.dealer.Memory.Loss(u.old)
	var err error
	// An edit has no source to mend from, and a queued put cannot be read yet.
	if onRecord && u.hasSource && !u.options.NoWait {
		err = u.checkStored(ctx)
	}
	result.VolumeInfo = u.withDamage(u.old, result.VolumeInfo)
	return err
}

// checkStored returns an ErrLost if the snapshot that the put has left as the newest cannot be restored.
func (u *update) checkStored(ctx context.Context) error {
	u.notify("some of %q was found lost earlier, so it is being checked", u.root.Name)
	var checked *CheckResult
	h, err := u.History(ctx, u.root.Name)
	if err == nil {
		checked, err = h.Check(ctx, CheckOptions{afterMending: u.lost || !u.reuses})
	}
	if checked == nil {
		u.notify("warning: the check did not finish, so %q still counts as damaged: %v", u.root.Name, err)
		return nil
	}
	lost := 0
	for _, damage := range checked.Damage {
		if damage.Reason == reasonOf(ErrLost) && slices.Contains(damage.Snapshots, u.next.Newest().ID()) {
			lost++
		}
	}
	if lost == 0 {
		return nil
	}
	return fmt.Errorf("%w: %s of the newest snapshot cannot be restored, though the storage nodes claim to have every chunk; "+
		"a put with --rewrite sends everything anew", ErrLost, units.Count(lost, "path"))
}
