package audit

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

// DefaultGapSlots is the longest gap that passes unless Options.MaxGap says otherwise: a day at the default period.
const DefaultGapSlots = 288

// goneSlots is how many slots in a row a deal must have missed, at the end, to count as gone.
const goneSlots = 24

func (o Options) maxGap(g *ledger.Genesis) time.Duration {
	return cmp.Or(o.MaxGap, DefaultGapSlots*g.Period())
}

func (r *Report) fail(format string, args ...any) {
	r.Verdict, r.Reasons = Fail, append(r.Reasons, fmt.Sprintf(format, args...))
}

func (r *Report) outside(format string, args ...any) {
	r.Outside = append(r.Outside, fmt.Sprintf(format, args...))
}

// unavailable holds a deal to the threshold for availability. A replacement has few slots
// of its own, so a short outage is weighed against the whole range.
func (h *history) unavailable(whole ledger.Span, threshold float64) bool {
	slots, missed := h.span.Len(), h.missed.count()+h.falseAnswers()
	if missed < goneSlots {
		slots = whole.Len()
	}
	return float64(slots-missed)/float64(slots) < threshold
}

// A judge turns valid evidence into a report.
type judge struct {
	*verifier
	*account
	options  Options
	covering cover
	survey   survey
}

func (j judge) report(receipt *ledger.Receipt, bits float64) *Report {
	r := &Report{
		Verdict: Pass, Reasons: []string{}, Outside: []string{},
		Volume: cmp.Or(receipt.Name, "volume "+receipt.Volume.Alias.String()[:12]), ID: receipt.Volume, Network: receipt.Network,
		From: j.span.From, To: j.span.To, Ended: j.life.To < j.head.Size, Start: j.timeOf(j.span.From - 1), End: j.timeOf(j.span.To),
		Margin: j.covering.last, LeastMargin: j.covering.least, Cautious: j.covering.cautious,
		ConfidenceBits: bits, Head: j.head.Commitment, Custody: CustodyOf(&j.account.state.Custody, j.head), Replaced: j.replacements(),
	}
	r.Coverage = min(1, float64(j.span.Len())*j.genesis.Period().Seconds()/r.End.Sub(r.Start).Seconds())
	if asked := j.request.Span.From; asked < r.From && (asked > 0 || j.options.From != Bound{}) {
		r.outside("it was not stored in %s", units.Slots(asked, r.From-1))
	}
	if r.Ended {
		r.outside("it ended in slot %d", j.life.To)
	}
	r.Quick, r.Tallied, r.WorkHashes = j.options.Quick, j.head.Tallied(), j.head.Charter.LeastHashes(j.span)
	r.Basis = r.basis()
	j.judgeGaps(r)
	j.judgeDeals(r, bits)
	if r.Coverage < j.options.MinCoverage {
		r.fail("slots cover %s of the period, under the %s required; the time nodes were down for the rest", units.Percent(r.Coverage), units.Percent(j.options.MinCoverage))
	}
	return r
}

func (j judge) judgeGaps(r *Report) {
	r.Gaps = []Gap{}
	for _, found := range j.survey.gaps {
		gap := Gap{From: found.From, To: found.To, Seconds: millis(found.least).Seconds(), Stalled: found.stalled}
		if start, end := j.timeOf(found.From-1), j.timeOf(found.To); !start.IsZero() && !end.IsZero() {
			gap.Start, gap.End = end.Add(-millis(found.least)), end
		}
		r.Gaps = append(r.Gaps, gap)
	}
	least, most := j.survey.longest()
	r.LongestGapSeconds, r.GapBoundSeconds = least.Seconds(), most.Seconds()
	r.MoreGaps = len(j.survey.vague()) > 0
	for _, hole := range j.stored().complement(j.span) {
		r.fail("the volume had no deal in slots %d to %d", hole.From, hole.To)
	}
	// A gap that the range ends in has its own reason.
	gaps, limit := j.survey.gaps, j.options.maxGap(j.genesis)
	if len(gaps) > 0 && j.judgeEnd(r) {
		gaps = gaps[:len(gaps)-1]
	}
	if least <= limit && most > limit {
		r.fail("the evidence does not rule out a gap of %s, over the %s allowed; ask for a certificate made with this --max-gap", units.Duration(most), units.Duration(limit))
	}
	if len(gaps) == 0 {
		return
	}
	if worst := slices.MaxFunc(gaps, func(a, b stretch) int { return cmp.Compare(a.least, b.least) }); millis(worst.least) > limit {
		r.fail("for %s (%s) nothing shows that it could be restored, over the %s allowed", units.Duration(millis(worst.least)), units.Slots(worst.From, worst.To), units.Duration(limit))
	}
}

// judgeEnd fails a range that ends in a gap, and reports whether it does.
func (j judge) judgeEnd(r *Report) bool {
	opened := j.timeOf(r.To - 1)
	switch idle := r.End.Sub(opened) - j.genesis.Period(); {
	case j.span.To < j.covering.span.To:
		j.failEnded(r)
	case j.covering.last < 0:
		q, _ := j.quorumOf(j.versionIn(r.To), j.options.Roots)
		r.fail("it needs %s, and %d proved its last slot, so nothing shows that it can be restored", units.Count(q.Needed, "storage node"), q.Needed+j.covering.last)
	case !opened.IsZero() && idle > j.genesis.Patience():
		r.fail("the ledger stood still for %s in the last slot, whose answers may be that old", units.Duration(idle))
	default:
		return false
	}
	return true
}

func (j judge) failEnded(r *Report) {
	if len(j.versionIn(r.To+1).deals) == 0 {
		r.fail("the volume was removed in slot %d, so it cannot be restored; pass --to %[1]d to audit its past", r.To)
	} else {
		r.fail("the volume's term ended in slot %d, so nothing shows that it can be restored; pass --to %[1]d to audit its past", r.To)
	}
}

// current returns the deals that the volume should have at the range's end.
// One that lapsed stays among them until it is replaced: its chunks are gone.
func (j judge) current(v *version, nodes int) []*history {
	deals := slices.Clone(v.deals)
	for _, lapsed := range j.lapsedBefore(v) {
		if len(deals) < nodes && !slices.ContainsFunc(deals, func(h *history) bool { return h.Provider == lapsed.Provider }) {
			deals = append(deals, lapsed)
		}
	}
	return deals
}

func (j judge) judgeDeals(r *Report, bits float64) {
	v, options := j.versionIn(r.To), j.options
	q, known := j.quorumOf(v, options.Roots)
	if r.Nodes = q.Nodes; known {
		r.Needed = &q.Needed
	}
	current, whole := j.current(v, q.Nodes), v.whole
	if len(current) < q.Nodes {
		r.fail("the volume has only %d of its %d deals", len(v.deals), q.Nodes)
	}
	for _, h := range j.deals {
		deal := j.dealReport(h, j.span, options, bits)
		deal.Current, deal.Behind = slices.Contains(current, h), slices.Contains(v.deals, h) && !slices.Contains(whole, h)
		switch node := deal.Provider.Short(); {
		case !deal.Current:
		case h.Life.To < r.To:
			deal.Verdict = Fail
			r.fail("the deal with storage node %s expired in slot %d and was not replaced", node, h.Life.To)
		case deal.False > 0:
			r.fail("storage node %s gave %s", node, units.Count(deal.False, "false answer"))
		case h.unavailable(j.span, options.MinAvailability):
			r.fail("storage node %s proved %s of its slots, under the %s required", node, units.Percent(deal.Availability), units.Percent(options.MinAvailability))
		case deal.Verdict == Fail:
			r.fail("the samples support only %s for storage node %s, under the %s required", units.Percent(deal.LowerBound), node, units.Percent(options.MinBound))
		case h.missedAtEnd() >= goneSlots:
			deal.Verdict = Fail
			r.fail("storage node %s missed the last %s", node, units.Count(h.missedAtEnd(), "slot"))
		}
		if deal.Slots > 0 {
			r.Deals = append(r.Deals, deal)
		}
	}
	slices.SortFunc(r.Deals, func(a, b DealReport) int {
		return cmp.Or(cmp.Compare(b.To, a.To), a.Provider.Compare(b.Provider))
	})
}

// judgePresent covers the part of a live audit's range that follows its last sealed slot.
func (j judge) judgePresent(r *Report, now time.Time) {
	to, until := j.options.To, now
	if !to.time.IsZero() && to.time.Before(now) {
		until = to.time
	}
	last := j.request.Span.To
	if to.slot != nil && *to.slot <= last || r.To < last {
		return
	}
	if to.slot != nil || to.time.After(now) {
		r.outside("nothing is sealed yet after slot %d", last)
	}
	// Deals that ended with the last slot proved it, and their chunks are being freed.
	if v := j.versionIn(last + 1); last == j.head.Size-1 {
		q, _ := j.quorumOf(v, j.options.Roots)
		left := len(slices.DeleteFunc(slices.Clone(v.whole), func(h *history) bool { return h.Life.To <= last }))
		if r.Ended {
			j.failEnded(r)
		} else if left < q.Needed && r.Margin >= 0 {
			r.fail("it needs %s, and has a deal with only %d after slot %d", units.Count(q.Needed, "storage node"), left, last)
		}
	}
	// Time nodes could otherwise stop the ledger on the day that the data was lost.
	period, silence := j.genesis.Period(), until.Sub(r.End)
	if j.life.To > r.To && silence > min(j.genesis.Patience(), period+max(j.options.maxGap(j.genesis), stallPeriods*period)) {
		r.fail("no slot was sealed in the last %s by the auditor's clock, so nothing is proven after slot %d",
			units.Duration(silence), r.To)
		r.endInSilence(until)
	}
}

// endInSilence adds the time since the last slot to the gaps.
func (r *Report) endInSilence(until time.Time) {
	gap := Gap{From: r.To + 1, To: r.To + 1, Start: r.End, End: until.UTC(), Seconds: until.Sub(r.End).Seconds(), Stalled: true}
	if last := len(r.Gaps) - 1; last >= 0 && r.Gaps[last].To == r.To {
		before := r.Gaps[last]
		gap.From, gap.Seconds, r.Gaps = before.From, gap.Seconds+before.Seconds, r.Gaps[:last]
		if gap.Start = before.Start; gap.Start.IsZero() {
			gap.End = time.Time{}
		}
	}
	r.Gaps = append(r.Gaps, gap)
	r.LongestGapSeconds, r.GapBoundSeconds = max(r.LongestGapSeconds, gap.Seconds), max(r.GapBoundSeconds, gap.Seconds)
}
