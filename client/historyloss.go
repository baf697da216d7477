package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A historyLoss counts the earlier snapshots that an update could not keep whole.
type historyLoss struct {
	dropped uint64 // could not be read, so the new version does not list them
	damaged uint64 // are still listed, and were found to lack files
}

// acceptsLoss reports whether the caller has agreed to lose whatever of the history cannot be read.
func (o PutOptions) acceptsLoss() bool { return o.Rewrite && o.Force }

// keepsNoHistory reports whether the put itself sets the policy that keeps only the newest snapshot.
func (o PutOptions) keepsNoHistory() bool { return o.Keep != nil && *o.Keep == Policy{Last: 1} }

// givesUp reports whether a history that is only out of reach may be dropped.
// That is decided before the source is read. A put that may leave paths out cannot replace the newest complete
// snapshot, so its policy is no consent.
func (o PutOptions) givesUp() bool {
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
func (u *update) noteDamage(known map[string]bool) {
	var found uint64
	for id := range damagedIDs(u.next.Catalog.Snapshots) {
		if !known[id] {
			found++
		}
	}
	if found > 0 {
		u.loss.damaged += found
		u.notify("warning: %s of %q lost files for good, which the source no longer has; `stornad check` names them",
			units.Count(found, "earlier snapshot"), u.root.Name)
	}
}

// unaskedLoss returns what the put lost without the caller's consent. complete says that it left no path out.
func (u *update) unaskedLoss(complete bool) historyLoss {
	if u.options.acceptsLoss() {
		return historyLoss{}
	}
	loss := u.loss
	// A put goes on with an expired volume only if that could not be revived. A dry run does not try.
	if u.expired(u.old) && !u.options.DryRun {
		loss.dropped = u.old.Root.Snapshots
	}
	if u.options.keepsNoHistory() && complete {
		loss.dropped = 0
	}
	return loss
}

// reportLoss adds an ErrLost to the outcome of a put that took effect, or still may, at the cost of earlier snapshots.
func (u *update) reportLoss(result *PutResult, outcome error) error {
	if result == nil && !errors.Is(outcome, ErrPending) {
		return outcome
	}
	loss := u.unaskedLoss(!errors.Is(outcome, ErrIncomplete))
	if loss == (historyLoss{}) {
		return outcome
	}
	if result != nil {
		result.LostSnapshots = int(loss.dropped + loss.damaged)
	}
	var what string
	switch {
	case loss.dropped == 0:
		what = "files are gone from " + units.Count(loss.damaged, "earlier snapshot")
	case u.options.DryRun:
		what = "a put would drop " + units.Count(loss.dropped, "earlier snapshot")
	default:
		what = "this put had to drop " + units.Count(loss.dropped, "earlier snapshot")
	}
	lost := fmt.Errorf("%w: %s of %q", ErrLost, what, u.root.Name)
	if result != nil && !result.DryRun {
		lost = fmt.Errorf("%w; the new snapshot is stored", lost)
	}
	return errors.Join(lost, outcome)
}

// conclude returns the error of a put whose upload has ended with this outcome.
func (u *update) conclude(ctx context.Context, result *PutResult, outcome error) error {
	outcome = u.reportLoss(result, outcome)
	if unmended := u.confirmMending(ctx, result); unmended != nil {
		return errors.Join(unmended, outcome)
	}
	return outcome
}
