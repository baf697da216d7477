// Package report presents an audit to people: as a few lines of text, or as one page.
package report

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

// A Cell is one part of a timeline.
type Cell string

// The cells.
const (
	Proven Cell = "proven"
	Partly Cell = "partly" // some of its slots were missed
	Missed Cell = "missed"
	Absent Cell = "absent" // the deal was not in force
)

// A Segment is a cell with its slots.
type Segment struct {
	Cell
	Slots  ledger.Span
	Missed uint64
}

// Timeline divides whole into at most width segments, for a deal in force
// during life. However short an outage is, it shows.
func Timeline(whole, life ledger.Span, missed []ledger.Span, width int) []Segment {
	segments := make([]Segment, min(uint64(width), whole.Len()))
	count := uint64(len(segments))
	for i := range segments {
		s := &segments[i]
		s.Slots = ledger.Span{From: whole.From + whole.Len()*uint64(i)/count, To: whole.From + whole.Len()*uint64(i+1)/count - 1}
		for _, outage := range missed {
			s.Missed += outage.Clip(s.Slots).Len()
		}
		switch inForce := s.Slots.Clip(life).Len(); {
		case inForce == 0:
			s.Cell = Absent
		case s.Missed == 0:
			s.Cell = Proven
		case s.Missed < inForce:
			s.Cell = Partly
		default:
			s.Cell = Missed
		}
	}
	return segments
}

func dealTimeline(r *audit.Report, deal audit.DealReport, width int) []Segment {
	missed := make([]ledger.Span, len(deal.Outages))
	for i, outage := range deal.Outages {
		missed[i] = ledger.Span{From: outage.From, To: outage.To}
	}
	return Timeline(ledger.Span{From: r.From, To: r.To}, ledger.Span{From: deal.From, To: deal.To}, missed, width)
}

// outageLines words a deal's dated outages, up to limit, and sums up the others.
func outageLines(r *audit.Report, deal audit.DealReport, limit int, zone *time.Location) (lines []string) {
	dated := slices.DeleteFunc(slices.Clone(deal.Outages), func(o audit.Outage) bool { return o.Start.IsZero() })
	for len(dated) > limit {
		shortest := slices.MinFunc(dated, func(a, b audit.Outage) int { return int(a.To-a.From) - int(b.To-b.From) })
		dated = slices.DeleteFunc(dated, func(o audit.Outage) bool { return o == shortest })
	}
	if deal.False > 0 {
		lines = append(lines, fmt.Sprintf("%d of the slots opened held a false answer", deal.False))
	}
	if deal.Behind {
		lines = append(lines, "it lacks chunks of the newest version, and does not count until it has them")
	}
	others := deal.Slots - deal.Proven - deal.False
	for _, outage := range dated {
		slots := ledger.Span{From: outage.From, To: outage.To}
		others -= slots.Len()
		line := fmt.Sprintf("down for %s, %s (%s)", units.Duration(outage.End.Sub(outage.Start)), between(outage.Start, outage.End, zone), SlotRange(slots))
		if deal.Current && outage.To == r.Head.Size-1 {
			line += ", and still down"
		}
		lines = append(lines, line)
	}
	if rest := len(deal.Outages) - len(dated); rest > 0 {
		lines = append(lines, fmt.Sprintf("and %s, %s in all", units.Count(rest, "more outage"), units.Count(others, "slot")))
	}
	return lines
}

// SlotRange words a span.
func SlotRange(span ledger.Span) string { return units.Slots(span.From, span.To) }

// between words a period. Its ends share the date and the offset where they can.
func between(start, end time.Time, zone *time.Location) string {
	const dayEnd, timeEnd = len("2006-01-02 "), len("2006-01-02 15:04:05")
	from, to := units.DateIn(start, zone), units.DateIn(end, zone)
	sameDay, sameOffset := from[:dayEnd] == to[:dayEnd], from[timeEnd:] == to[timeEnd:]
	if sameOffset {
		from = from[:timeEnd]
	}
	if sameDay {
		to = to[dayEnd:]
	}
	return from + " to " + to
}

// boundLine says what the samples support. It is kept apart from the ledger's claim.
func boundLine(r *audit.Report) string {
	var sampled uint64
	for _, deal := range r.Deals {
		if deal.False > 0 && !deal.Exact() {
			return "Some samples held false answers, so that node's other slots cannot be trusted. --full opens them all."
		}
		if !deal.Exact() {
			sampled = deal.Samples
		}
	}
	if sampled == 0 {
		return "Every slot claimed as proven was opened and verified, so the figures are exact."
	}
	confidence := fmt.Sprintf("with %s confidence", units.Percent(1-math.Exp2(-r.ConfidenceBits)))
	if r.ConfidenceBits > 16 && r.Tallied {
		confidence = fmt.Sprintf("but for a chance of 2^-%.0f, even if the time nodes made this certificate to cheat", r.ConfidenceBits)
	} else if r.ConfidenceBits > 16 {
		confidence = fmt.Sprintf("but for a chance of 2^-%.0f. The verdict judges the claim; only the bound is proved against the certificate's maker", r.ConfidenceBits)
	}
	return fmt.Sprintf("%s per node all verified: at least %s of the slots claimed are real, %s.",
		units.Count(sampled, "random slot"), units.Percent(audit.LowerBound(sampled, r.ConfidenceBits)), confidence)
}
