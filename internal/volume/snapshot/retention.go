package snapshot

import (
	"slices"
	"time"
)

// A LedgerTime is what the newest slot shows of the present: it is no earlier than Sealed and, unless the ledger
// stands still, at most Slack later. Retention goes by dates, so a wrong clock must not be able to set them.
type LedgerTime struct {
	Sealed        time.Time
	Period, Slack time.Duration
}

// Cutoff returns the present for Policy.Keep. It lies a slot back, since the ledger can date a snapshot that much early.
func (l LedgerTime) Cutoff() time.Time { return l.Sealed.Add(-l.Period) }

// Admits reports whether t can be the present.
func (l LedgerTime) Admits(t time.Time) bool {
	return !t.Before(l.Sealed) && !l.isAhead(t)
}

func (l LedgerTime) isAhead(t time.Time) bool { return t.After(l.Sealed.Add(l.Slack)) }

// Append adds a snapshot. It is dated by the clock if the ledger admits that, and otherwise by the ledger.
func (c *Catalog) Append(s Snapshot, clock time.Time, now LedgerTime) {
	if !now.Admits(clock) {
		clock = now.Sealed
	}
	s.Nanos = uint64(clock.UnixNano())
	if len(c.Snapshots) > 0 {
		// Dates ascend, except after one that lies in the future, which must not drag the rest along.
		if newest := &c.Snapshots[len(c.Snapshots)-1]; !now.isAhead(newest.Time().Add(-time.Millisecond)) {
			s.Nanos = max(s.Nanos, newest.Nanos+1)
		}
	}
	c.Snapshots = append(c.Snapshots, s)
}

// Keep says which of the snapshots, oldest first, to keep. Periods begin as they do in the zone of now, and weeks on
// Monday. Whatever the rules say, the newest snapshot stays, and so does the newest complete one.
func (p Policy) Keep(snapshots []Snapshot, now time.Time) []bool {
	keep := make([]bool, len(snapshots))
	if len(snapshots) == 0 {
		return keep
	}
	keepNewest(snapshots, keep, func(*Snapshot) bool { return true })
	keepNewest(snapshots, keep, func(s *Snapshot) bool { return !s.Partial })
	keepNewest(snapshots, keep, func(s *Snapshot) bool { return !s.Partial && !s.Damaged })
	keepUnknown(snapshots, keep)
	p.keepRecent(snapshots, keep, now)
	for _, r := range p.rules() {
		r.keepPeriods(snapshots, keep, now.Location())
	}
	return keep
}

func keepNewest(snapshots []Snapshot, keep []bool, counts func(*Snapshot) bool) {
	for i := range slices.Backward(snapshots) {
		if counts(&snapshots[i]) {
			keep[i] = true
			return
		}
	}
}

// keepUnknown is for snapshots that do not record what their puts left out. Any of them may be the newest complete one,
// so they all stay while the puts since are partial.
func keepUnknown(snapshots []Snapshot, keep []bool) {
	if !snapshots[len(snapshots)-1].Partial {
		return
	}
	for i, s := range slices.Backward(snapshots) {
		if s.Partial {
			continue
		}
		if len(s.Omissions) > 0 {
			return
		}
		keep[i] = true
	}
}

// keepRecent applies Within and Replaced. Both count back from the newest snapshot.
func (p Policy) keepRecent(snapshots []Snapshot, keep []bool, now time.Time) {
	newest := snapshots[len(snapshots)-1].Time()
	// A date in the future must not make the rest look older than they are.
	end := newest
	if now.Before(end) {
		end = now
	}
	for i := range len(snapshots) - 1 {
		madeLately := p.Within == Unlimited || p.Within > 0 && end.Sub(snapshots[i].Time()) < p.Within
		replacedLately := p.Replaced > 0 && newest.Sub(snapshots[i+1].Time()) < p.Replaced
		keep[i] = keep[i] || madeLately || replacedLately
	}
}

// keepPeriods keeps the newest snapshot of each period while the rule's count lasts, and then the oldest of all.
func (r rule) keepPeriods(snapshots []Snapshot, keep []bool, zone *time.Location) {
	seen := map[int]bool{} // a clock that was set back can revisit a period
	for i := len(snapshots) - 1; i >= 0 && len(seen) != r.count; i-- {
		period := r.period(i, snapshots[i].Time().In(zone))
		if !seen[period] || i == 0 {
			seen[period] = true
			keep[i] = true
		}
	}
}
