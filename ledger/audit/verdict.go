package audit

import (
	"cmp"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

// A judge turns valid evidence into a report. It opens nothing.
// This file judges the volume as a whole, and verdict_deals.go each of its deals.
type judge struct {
	*verifier
	*account
	options  Options
	covering cover
	survey   gapSurvey
}

// report judges the sealed slots. Its lower bounds are wrong with probability 2^-bits at most.
func (j judge) report(receipt *ledger.Receipt, bits float64) *Report {
	r := &Report{
		Verdict:        Pass,
		Reasons:        []string{},
		Volume:         cmp.Or(receipt.Name, "volume "+receipt.Volume.Alias.String()[:12]),
		ID:             receipt.Volume,
		Network:        receipt.Network,
		From:           j.span.From,
		To:             j.span.To,
		Start:          j.timeOf(j.span.From - 1),
		End:            j.timeOf(j.span.To),
		Ended:          j.life.To < j.head.Size,
		Outside:        []string{},
		Cautious:       j.covering.cautious,
		Margin:         j.covering.lastMargin,
		LeastMargin:    j.covering.leastMargin,
		ConfidenceBits: bits,
		Head:           j.head.Commitment,
		Tallied:        j.head.Tallied(),
		Quick:          j.options.Quick,
		WorkHashes:     j.head.Charter.LeastHashes(j.span),
		Custody:        CustodyOf(&j.account.state.Custody, j.head),
		Replaced:       j.replacements(),
	}
	r.Basis = r.basis()
	j.noteOutside(r)
	j.listGaps(r)
	j.judgeGaps(r)
	j.judgeDeals(r, bits)
	j.judgeCoverage(r)
	return r
}

// noteOutside names the parts of the range asked for in which the volume did not exist.
func (j judge) noteOutside(r *Report) {
	asked := j.request.Span.From
	startWasNamed := asked > 0 || j.options.From.isSet()
	if startWasNamed && asked < r.From {
		r.outside("it was not stored in %s", units.Slots(asked, r.From-1))
	}
	if r.Ended {
		r.outside("it ended in slot %d", j.life.To)
	}
}

func (j judge) judgeCoverage(r *Report) {
	inSlots := float64(j.span.Len()) * j.genesis.Period().Seconds()
	r.Coverage = min(1, inSlots/r.End.Sub(r.Start).Seconds())
	if r.Coverage < j.options.MinCoverage {
		r.fail("slots cover %s of the period, under the %s required; the time nodes were down for the rest",
			units.Percent(r.Coverage), units.Percent(j.options.MinCoverage))
	}
}

func (j judge) listGaps(r *Report) {
	r.Gaps = []Gap{}
	for _, found := range j.survey.gaps {
		length := millis(found.least)
		gap := Gap{From: found.From, To: found.To, Seconds: length.Seconds(), Stalled: found.stalled}
		start, end := j.timeOf(found.From-1), j.timeOf(found.To)
		if !start.IsZero() && !end.IsZero() {
			gap.Start = end.Add(-length)
			gap.End = end
		}
		r.Gaps = append(r.Gaps, gap)
	}
	least, most := j.survey.longest()
	r.LongestGapSeconds = least.Seconds()
	r.GapBoundSeconds = most.Seconds()
	r.MoreGaps = len(j.survey.vague()) > 0
}

func (j judge) judgeGaps(r *Report) {
	for _, hole := range j.stored().complement(j.span) {
		r.fail("the volume had no deal in slots %d to %d", hole.From, hole.To)
	}
	gaps := j.survey.gaps
	if len(gaps) > 0 {
		// A gap that the range ends in has its own reason.
		endsInGap := j.judgeEnd(r)
		if endsInGap {
			gaps = gaps[:len(gaps)-1]
		}
	}

	limit := j.options.maxGap(j.genesis)
	least, most := j.survey.longest()
	if least <= limit && most > limit {
		r.fail("the evidence does not rule out a gap of %s, over the %s allowed; "+
			"ask for a certificate made with this --max-gap", units.Duration(most), units.Duration(limit))
	}
	if len(gaps) == 0 {
		return
	}
	longest := slices.MaxFunc(gaps, func(a, b stretch) int { return cmp.Compare(a.least, b.least) })
	length := millis(longest.least)
	if length > limit {
		r.fail("for %s (%s) nothing shows that it could be restored, over the %s allowed",
			units.Duration(length), units.Slots(longest.From, longest.To), units.Duration(limit))
	}
}

// judgeEnd fails a range that ends in a gap, and reports whether it does.
func (j judge) judgeEnd(r *Report) bool {
	lastOpened := j.timeOf(r.To - 1)
	idle := r.End.Sub(lastOpened) - j.genesis.Period()
	switch {
	case j.span.To < j.covering.span.To:
		j.failEnded(r)
	case j.covering.lastMargin < 0:
		q, _ := j.quorumOf(j.versionIn(r.To), j.options.Roots)
		r.fail("it needs %s, and %d proved its last slot, so nothing shows that it can be restored",
			units.Count(q.Needed, "storage node"), q.Needed+j.covering.lastMargin)
	case !lastOpened.IsZero() && idle > j.genesis.Patience():
		r.fail("the ledger stood still for %s in the last slot, whose answers may be that old", units.Duration(idle))
	default:
		return false
	}
	return true
}

// failEnded fails a volume that was removed, or whose term ended.
func (j judge) failEnded(r *Report) {
	removed := len(j.versionIn(r.To+1).deals) == 0
	if removed {
		r.fail("the volume was removed in slot %d, so it cannot be restored; pass --to %[1]d to audit its past", r.To)
		return
	}
	r.fail("the volume's term ended in slot %d, so nothing shows that it can be restored; "+
		"pass --to %[1]d to audit its past", r.To)
}

// judgePresent covers the part of a live audit's range that follows its last sealed slot.
func (j judge) judgePresent(r *Report, now time.Time) {
	to, last := j.options.To, j.request.Span.To
	endsAtSealedSlot := to.slot != nil && *to.slot <= last
	volumeEndedEarlier := r.To < last
	if endsAtSealedSlot || volumeEndedEarlier {
		return
	}
	if to.slot != nil || to.time.After(now) {
		r.outside("nothing is sealed yet after slot %d", last)
	}
	if last == j.head.Size-1 {
		j.judgeOpenSlot(r)
	}
	until := now
	if !to.time.IsZero() && to.time.Before(now) {
		until = to.time
	}
	j.judgeSilence(r, until)
}

// judgeOpenSlot fails a volume that has too few deals left.
// Deals that ended with the last slot proved it, and their chunks are being freed.
func (j judge) judgeOpenSlot(r *Report) {
	if r.Ended {
		j.failEnded(r)
		return
	}
	last := j.head.Size - 1
	v := j.versionIn(last + 1)
	q, _ := j.quorumOf(v, j.options.Roots)
	left := dealsWhere(v.whole, func(h *history) bool { return h.Life.To > last })
	if len(left) < q.Needed && r.Margin >= 0 {
		r.fail("it needs %s, and has a deal with only %d after slot %d",
			units.Count(q.Needed, "storage node"), len(left), last)
	}
}

// judgeSilence fails a volume whose last slot was sealed too long before a time.
// Time nodes could otherwise stop the ledger on the day that the data was lost.
func (j judge) judgeSilence(r *Report, until time.Time) {
	period := j.genesis.Period()
	longestGap := max(j.options.maxGap(j.genesis), stallPeriods*period)
	allowed := min(j.genesis.Patience(), period+longestGap)
	silence := until.Sub(r.End)
	if j.life.To > r.To && silence > allowed {
		r.fail("no slot was sealed in the last %s by the auditor's clock, so nothing is proven after slot %d",
			units.Duration(silence), r.To)
		r.endInSilence(until)
	}
}

// endInSilence adds the time since the last slot to the gaps.
func (r *Report) endInSilence(until time.Time) {
	gap := Gap{
		From:    r.To + 1,
		To:      r.To + 1,
		Start:   r.End,
		End:     until.UTC(),
		Seconds: until.Sub(r.End).Seconds(),
		Stalled: true,
	}
	// It continues a gap that the range ends in.
	last := len(r.Gaps) - 1
	if last >= 0 && r.Gaps[last].To == r.To {
		before := r.Gaps[last]
		r.Gaps = r.Gaps[:last]
		gap.From = before.From
		gap.Start = before.Start
		gap.Seconds += before.Seconds
		if gap.Start.IsZero() {
			gap.End = time.Time{}
		}
	}
	r.Gaps = append(r.Gaps, gap)
	r.LongestGapSeconds = max(r.LongestGapSeconds, gap.Seconds)
	r.GapBoundSeconds = max(r.GapBoundSeconds, gap.Seconds)
}
