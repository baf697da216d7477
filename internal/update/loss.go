package update

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// A historyLoss counts the earlier snapshots that an update could not keep whole.
type historyLoss struct {
	dropped uint64 // could not be read, so the new version does not list them
	damaged uint64 // are still listed, and were found to lack files
}

// acceptsLoss reports whether the caller has agreed to lose whatever of the history cannot be read.
func (o Options) acceptsLoss() bool { return o.Rewrite && o.Force }

// keepsNoHistory reports whether the put itself sets the policy that keeps only the newest snapshot.
func (o Options) keepsNoHistory() bool { return o.Keep != nil && *o.Keep == snapshot.Policy{Last: 1} }

// givesUp reports whether a history that is only out of reach may be dropped.
// That is decided before the source is read. A put that may leave paths out cannot replace the newest complete
// snapshot, so its policy is no consent.
func (o Options) givesUp() bool {
	return o.acceptsLoss() || o.keepsNoHistory() && !o.KeepGoing
}

// damagedIDs returns the IDs of the snapshots that are marked as damaged.
func damagedIDs(snapshots []snapshot.Snapshot) map[string]bool {
	ids := map[string]bool{}
	for i := range snapshots {
		if snapshots[i].Damaged {
			ids[snapshots[i].ID()] = true
		}
	}
	return ids
}

// noteDamage counts the snapshots that are damaged now, and were not among those known to be.
func (p *plan) noteDamage(known map[string]bool) {
	var found uint64
	for id := range damagedIDs(p.next.Catalog.Snapshots) {
		if !known[id] {
			found++
		}
	}
	if found > 0 {
		p.loss.damaged += found
		p.dealer.Notify("warning: %s of %q lost files for good, which the source no longer has; `stornad check` names them",
			units.Count(found, "earlier snapshot"), p.name)
	}
}

// unaskedLoss returns what the put lost without the caller's consent. complete says that it left no path out.
func (p *plan) unaskedLoss(complete bool) historyLoss {
	if p.options.acceptsLoss() {
		return historyLoss{}
	}
	loss := p.loss
	// A put goes on with an expired volume only if that could not be revived. A dry run does not try.
	if p.dealer.HasExpired(p.old) && !p.options.DryRun {
		loss.dropped = p.old.Root.Snapshots
	}
	if p.options.keepsNoHistory() && complete {
		loss.dropped = 0
	}
	return loss
}

// describe returns the ErrLost for a loss, or nil if there is none.
func (l historyLoss) describe(name string, dryRun bool) error {
	var what string
	switch {
	case l == historyLoss{}:
		return nil
	case l.dropped == 0:
		what = "files are gone from " + units.Count(l.damaged, "earlier snapshot")
	case dryRun:
		what = "a put would drop " + units.Count(l.dropped, "earlier snapshot")
	default:
		what = "this put had to drop " + units.Count(l.dropped, "earlier snapshot")
	}
	return fmt.Errorf("%w: %s of %q", stripe.ErrLost, what, name)
}

// reportLoss returns an ErrLost for a put that was made at the cost of earlier snapshots, and counts them in its result.
func (p *plan) reportLoss(result *Result, complete bool) error {
	loss := p.unaskedLoss(complete)
	result.LostSnapshots = int(loss.dropped + loss.damaged)
	lost := loss.describe(p.name, p.options.DryRun)
	if lost == nil || p.options.DryRun {
		return lost
	}
	return fmt.Errorf("%w; the new snapshot is stored", lost)
}

// addLossIfPending does the same for a put that failed, but may still take effect.
func (p *plan) addLossIfPending(failure error) error {
	lost := p.unaskedLoss(true).describe(p.name, false)
	if lost == nil || !errors.Is(failure, dealing.ErrPending) {
		return failure
	}
	return errors.Join(lost, failure)
}

// confirmMending checks a volume after a put, if a loss is on record. A put that finds nothing to mend has not
// shown that nothing is lost: a node may say that it has a chunk, and not serve it.
// It returns an ErrLost if the snapshot that the put has left as the newest cannot be restored.
func (p *plan) confirmMending(ctx context.Context, b base) error {
	_, onRecord := p.dealer.Loss(p.old)
	// An edit has no source to mend from, and a queued put cannot be read yet.
	if !onRecord || !p.hasSource() || p.options.NoWait || p.options.DryRun {
		return nil
	}
	p.dealer.Notify("some of %q was found lost earlier, so it is being checked", p.name)
	var findings *reading.Findings
	h, err := p.reader.History(ctx, p.name)
	if err == nil {
		findings, err = h.Check(ctx, reading.CheckOptions{AfterMending: b.lostStripes || !p.reuses})
	}
	if findings == nil {
		p.dealer.Notify("warning: the check did not finish, so %q still counts as damaged: %v", p.name, err)
		return nil
	}
	lost := 0
	for _, damage := range findings.Damage {
		if damage.Reason == folder.ReasonOf(stripe.ErrLost) && slices.Contains(damage.Snapshots, p.next.Newest().ID()) {
			lost++
		}
	}
	if lost == 0 {
		return nil
	}
	return fmt.Errorf("%w: %s of the newest snapshot cannot be restored, though the storage nodes claim to have every chunk; "+
		"a put with --rewrite sends everything anew", stripe.ErrLost, units.Count(lost, "path"))
}
