package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

func seconds(s float64) string {
	return units.Duration(time.Duration(min(s, 9e9) * float64(time.Second)))
}

// headline follows the volume's name. It never says more than the range that was audited shows.
func headline(r *audit.Report) string {
	says := "was stored continuously"
	switch {
	case r.Verdict != audit.Pass:
		says = "did not pass its audit"
	case len(r.Gaps) > 0 && r.MoreGaps:
		says = fmt.Sprintf("passed its audit with at least %s of up to %s", units.Count(len(r.Gaps), "gap"), seconds(r.GapBoundSeconds))
	case len(r.Gaps) == 1:
		says = "passed its audit with a gap of " + seconds(r.LongestGapSeconds)
	case len(r.Gaps) > 1:
		says = fmt.Sprintf("passed its audit with %s of up to %s", units.Count(len(r.Gaps), "gap"), seconds(r.GapBoundSeconds))
	case !r.Continuous():
		says = "passed its audit with no gap over " + seconds(r.GapBoundSeconds)
	}
	if len(r.Outside) > 0 && r.Verdict == audit.Pass {
		says += fmt.Sprintf(", in %s only", units.Slots(r.From, r.To))
	}
	return strings.Join(append([]string{says}, r.Outside...), "; ")
}

// marginLine says how far the volume was from being lost.
func marginLine(r *audit.Report) string {
	if r.Needed == nil {
		return fmt.Sprintf("unknown: the volume does not say how many nodes it needs, so each one counts; %d of %d proved slot %d", r.Nodes+r.Margin, r.Nodes, r.To)
	}
	line := fmt.Sprintf("it needs %d of its %s, and %d proved slot %d: ", *r.Needed, units.Count(r.Nodes, "node"), *r.Needed+r.Margin, r.To)
	switch {
	case r.Margin < 0:
		return line + "too few"
	case r.Ended:
		return line + "enough then, but the volume has ended"
	case r.Margin == 0:
		return line + "none to spare"
	case r.LeastMargin == 0:
		return line + fmt.Sprintf("%d to spare, and at times none", r.Margin)
	case r.LeastMargin > 0 && r.LeastMargin < r.Margin:
		return line + fmt.Sprintf("%d to spare, and at times only %d", r.Margin, r.LeastMargin)
	}
	return line + fmt.Sprintf("%d to spare", r.Margin)
}

// gapLines words the longest gaps, up to limit, and sums up the others.
func gapLines(r *audit.Report, limit int, zone *time.Location) (lines []string) {
	shown := slices.SortedStableFunc(slices.Values(r.Gaps), func(a, b audit.Gap) int { return cmp.Compare(b.Seconds, a.Seconds) })
	shown = shown[:min(len(shown), limit)]
	slices.SortFunc(shown, func(a, b audit.Gap) int { return cmp.Compare(a.From, b.From) })
	for _, gap := range shown {
		line, cause := "at least "+seconds(gap.Seconds), "too few nodes proved it"
		if !gap.Start.IsZero() {
			line = seconds(gap.Seconds) + ", " + between(gap.Start, gap.End, zone)
		}
		switch {
		case gap.Stalled && gap.From == gap.To:
			cause = "the ledger stood still"
		case gap.Stalled:
			cause = "the ledger stood still, or " + cause
		case gap.From > r.To:
			cause = "it had no deal"
		}
		lines = append(lines, fmt.Sprintf("%s (%s): %s", line, units.Slots(gap.From, gap.To), cause))
	}
	if rest := len(r.Gaps) - len(shown); rest > 0 {
		lines = append(lines, "and "+units.Count(rest, "shorter gap"))
	}
	if r.MoreGaps {
		lines = append(lines, fmt.Sprintf("the slots opened leave room for stalls that are not listed; no gap is over %s", seconds(r.GapBoundSeconds)))
	}
	if len(lines) == 0 {
		return []string{"none"}
	}
	if r.Cautious {
		lines = append(lines, "where the volume does not say how many nodes it needs, one node's outage counts; its owner's audit is exact")
	}
	return lines
}

// volumeTimeline shows the gaps over the audited slots.
func volumeTimeline(r *audit.Report, width int) []Segment {
	gaps := make([]ledger.Span, len(r.Gaps))
	for i, gap := range r.Gaps {
		gaps[i] = ledger.Span{From: gap.From, To: gap.To}
	}
	whole := ledger.Span{From: r.From, To: r.To}
	return Timeline(whole, whole, gaps, width)
}
