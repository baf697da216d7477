package audit

import (
	"cmp"
	"slices"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

// goneSlots is how many slots in a row a deal must have missed, at the end, to count as gone.
const goneSlots = 24

func (j judge) judgeDeals(r *Report, bits float64) {
	v := j.versionIn(r.To)
	q, known := j.quorumOf(v, j.options.Roots)
	r.Nodes = q.Nodes
	if known {
		r.Needed = &q.Needed
	}
	current := j.current(v, q.Nodes)
	if len(current) < q.Nodes {
		r.fail("the volume has only %d of its %d deals", len(v.deals), q.Nodes)
	}
	for _, h := range j.deals {
		deal := j.dealReport(h, bits)
		deal.Current = slices.Contains(current, h)
		deal.Behind = slices.Contains(v.deals, h) && !slices.Contains(v.whole, h)
		if deal.Current {
			j.judgeCurrentDeal(r, &deal, h)
		}
		if deal.Slots > 0 {
			r.Deals = append(r.Deals, deal)
		}
	}
	slices.SortFunc(r.Deals, func(a, b DealReport) int {
		return cmp.Or(cmp.Compare(b.To, a.To), a.Provider.Compare(b.Provider))
	})
}

// current returns the deals that the volume should have at the range's end.
// One that lapsed stays among them until it is replaced: its chunks are gone.
func (j judge) current(v *version, nodes int) []*history {
	deals := slices.Clone(v.deals)
	for _, lapsed := range j.lapsedBefore(v) {
		nodeHasAnother := slices.ContainsFunc(deals, func(h *history) bool { return h.Provider == lapsed.Provider })
		if len(deals) < nodes && !nodeHasAnother {
			deals = append(deals, lapsed)
		}
	}
	return deals
}

// judgeCurrentDeal fails the deal and the volume for the first of the deal's faults, if it has any.
func (j judge) judgeCurrentDeal(r *Report, deal *DealReport, h *history) {
	node := deal.Provider.Short()
	switch {
	case h.Life.To < r.To:
		r.fail("the deal with storage node %s expired in slot %d and was not replaced", node, h.Life.To)
	case deal.False > 0:
		r.fail("storage node %s gave %s", node, units.Count(deal.False, "false answer"))
	case h.unavailable(j.span, j.options.MinAvailability):
		r.fail("storage node %s proved %s of its slots, under the %s required",
			node, units.Percent(deal.Availability), units.Percent(j.options.MinAvailability))
	case deal.LowerBound < j.options.MinBound:
		r.fail("the samples support only %s for storage node %s, under the %s required",
			units.Percent(deal.LowerBound), node, units.Percent(j.options.MinBound))
	case h.missedAtEnd() >= goneSlots:
		r.fail("storage node %s missed the last %s", node, units.Count(h.missedAtEnd(), "slot"))
	default:
		return
	}
	deal.Verdict = Fail
}

// dealReport returns a deal's figures, and its verdict by the thresholds.
func (j judge) dealReport(h *history, bits float64) DealReport {
	answered := h.proven.count()
	d := DealReport{
		Deal:      h.id,
		Provider:  h.Provider,
		Verdict:   Pass,
		From:      h.span.From,
		To:        h.span.To,
		Slots:     h.span.Len(),
		Samples:   min(answered, uint64(j.options.Samples)),
		Delegated: h.delegated(),
		False:     h.falseAnswers(),
		Outages:   j.outages(h),
	}
	d.Proven = answered - d.False
	d.Availability = float64(d.Proven) / float64(max(d.Slots, 1))
	switch {
	case j.options.Quick:
		// With no samples there is no bound.
	case d.Exact():
		d.LowerBound = d.Availability
	case d.False == 0:
		d.LowerBound = d.Availability * LowerBound(d.Samples, bits)
	}
	if d.False > 0 || h.unavailable(j.span, j.options.MinAvailability) || d.LowerBound < j.options.MinBound {
		d.Verdict = Fail
	}
	return d
}

func (j judge) outages(h *history) []Outage {
	outages := []Outage{}
	dated := h.source.dated(h.missed)
	for _, span := range h.missed {
		outage := Outage{From: span.From, To: span.To}
		if dated.contains(span.From) {
			outage.Start = j.timeOf(span.From - 1)
			outage.End = j.timeOf(span.To)
		}
		outages = append(outages, outage)
	}
	return outages
}

// unavailable holds a deal to the threshold for availability. A replacement has few slots
// of its own, so a short outage is weighed against the whole range.
func (h *history) unavailable(whole ledger.Span, threshold float64) bool {
	missed := h.missed.count() + h.falseAnswers()
	slots := h.span.Len()
	if missed < goneSlots {
		slots = whole.Len()
	}
	return float64(slots-missed)/float64(slots) < threshold
}
