package reading

import (
	"cmp"
	"context"
	"fmt"
	"runtime"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// CheckOptions adjusts a check.
type CheckOptions struct {
	// ReadData is the part of the contents to download and verify, from 0 to 1.
	ReadData float64
	// AfterMending is set by a put that has just replaced lost data.
	AfterMending bool
}

// Findings say what a check covered and found.
type Findings struct {
	history.Checked
	Snapshots int
	Damage    []Damage

	places map[[2]string]int // in Damage, by path and reason
	worst  error
	gap    error // the worst of the gaps in a lock's snapshots
}

// Damage is a path that cannot be restored from some snapshots.
type Damage struct {
	Path      string
	Snapshots []string
	Reason    string
}

func (f *Findings) add(s *snapshot.Snapshot, path string, hole error) {
	path, reason := cmp.Or(path, string(s.Root.Name), "."), folder.ReasonOf(hole)
	place, listed := f.places[[2]string{path, reason}]
	if !listed {
		place = len(f.Damage)
		f.places[[2]string{path, reason}] = place
		f.Damage = append(f.Damage, Damage{Path: path, Reason: reason})
	}
	f.Damage[place].Snapshots = append(f.Damage[place].Snapshots, s.ID())
	if f.worst == nil || stripe.IsFinal(hole) {
		f.worst = hole
	}
}

// addGap notes snapshots whose IDs and paths are not known.
func (f *Findings) addGap(gap lockGap) {
	what := "the list of the versions that the lock keeps"
	if gap.version != nil {
		what = fmt.Sprintf("the snapshots of version %d, which the lock keeps", gap.version.Version())
	}
	f.Damage = append(f.Damage, Damage{Path: ".", Snapshots: []string{}, Reason: what + ": " + folder.ReasonOf(gap.err)})
	if f.gap == nil || stripe.IsFinal(gap.err) {
		f.gap = gap.err
	}
}

// err returns nil if nothing is damaged. A loss for good comes before what is only out of reach.
func (f *Findings) err() error {
	if stripe.IsFinal(f.gap) {
		return fmt.Errorf("%w: some snapshots that the lock keeps cannot be restored", stripe.ErrLost)
	}
	paths := units.Count(len(f.places), "path")
	if stripe.IsFinal(f.worst) {
		return fmt.Errorf("%w: %s cannot be restored; a put from the source, with --reread, mends what that still has, "+
			"and `stornad get --keep-going` restores the rest", stripe.ErrLost, paths)
	}
	if f.worst != nil {
		return fmt.Errorf("%s cannot be read now: %w", paths, f.worst)
	}
	if f.gap != nil {
		return fmt.Errorf("some snapshots that the lock keeps cannot be read now: %w", f.gap)
	}
	return nil
}

// Check reads every snapshot's metadata, and finds all that it names. For the owner, the storage nodes also read every
// chunk. If it finds Damage, both the findings and an error are returned.
func (h *History) Check(ctx context.Context, options CheckOptions) (*Findings, error) {
	// A history that came from Newest or Poll has only the newest version.
	if h.locked == nil && h.Volume.KeepsVersions() {
		whole, err := h.reader.Whole(ctx, h.Volume, h.owned)
		if err != nil {
			return nil, err
		}
		h = whole
	}
	// What this history has read already would hide what was lost since.
	fresh, err := h.reader.open(ctx, h.Volume, h.owned)
	if err != nil {
		return nil, err
	}
	defer runtime.KeepAlive(fresh) // its cache goes with it
	findings := &Findings{Snapshots: len(fresh.Snapshots), places: map[[2]string]int{}}
	if h.locked != nil {
		findings.Snapshots = len(h.Snapshots)
	}
	how := history.Checking{Share: options.ReadData, Progress: h.reader.dealer.Progress, Report: findings.add}
	review := h.reviewLoss(&how, options)
	findings.Checked, err = h.checkSnapshots(ctx, fresh, how)
	for _, gap := range h.gaps {
		findings.addGap(gap)
		review.noteGap(gap)
	}
	if err == nil {
		err = review.conclude()
	}
	if err != nil {
		return nil, err
	}
	if len(findings.Damage) == 0 && !h.owned {
		fresh.fetcher.Warn(ctx)
	}
	return findings, findings.err()
}

// checkSnapshots checks all that h lists. fresh is its newest version, opened anew.
func (h *History) checkSnapshots(ctx context.Context, fresh *History, how history.Checking) (history.Checked, error) {
	survey, err := fresh.newSurvey()
	if err != nil {
		return history.Checked{}, err
	}
	defer survey.warn()
	if h.locked != nil {
		return (&lockedCheck{listed: h, fresh: fresh, survey: survey, how: how}).run(ctx)
	}
	how.Damage, err = survey.damage(ctx, fresh.Volume.Root.Holders, fresh.Opened.Store)
	if err != nil {
		return history.Checked{}, err
	}
	return fresh.Opened.Check(ctx, how)
}
