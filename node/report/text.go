package report

import (
	"fmt"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger/audit"
)

// Cost is what an audit took.
type Cost struct {
	Bytes uint64
	Took  time.Duration
}

const stripWidth = 36

var (
	glyphs  = map[Cell]string{Proven: "█", Partly: "▄", Missed: "_", Absent: " "}
	colours = map[Cell]string{Proven: "32", Partly: "33", Missed: "31", Absent: "0"}
)

// Text returns the report as a few lines for a terminal. The shapes carry the meaning; colour only adds to it.
func Text(r *audit.Report, cost Cost, colour bool) string {
	paint := func(code, s string) string {
		if !colour {
			return s
		}
		return "\x1b[" + code + "m" + s + "\x1b[0m"
	}
	verdict := func(v audit.Verdict) string {
		return paint(map[audit.Verdict]string{audit.Pass: "1;32", audit.Fail: "1;31"}[v], strings.ToUpper(string(v)))
	}
	var out strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&out, format+"\n", args...) }
	line("%s  \"%s\" %s", verdict(r.Verdict), text.Safe(r.Volume), headline(r))
	for _, reason := range r.Reasons {
		line("      - %s", reason)
	}
	line("\nOwner     %s", r.ID.Owner)
	line("Period    %s (%s)", between(r.Start, r.End, time.Local), units.Duration(r.End.Sub(r.Start)))
	line("Coverage  %s of that time, by %s", units.Percent(r.Coverage), units.Slots(r.From, r.To))
	line("Margin    %s", marginLine(r))
	line("Gaps      %s", strings.Join(gapLines(r, 4, time.Local), "\n          "))
	for _, fact := range custodyFacts(r, time.Local) {
		line("%-9s %s", fact.Label, fact.Says)
	}
	line("")
	for _, deal := range r.Deals {
		var strip strings.Builder
		for _, segment := range dealTimeline(r, deal, stripWidth) {
			strip.WriteString(paint(colours[segment.Cell], glyphs[segment.Cell]))
		}
		state := verdict(deal.Verdict)
		if !deal.Current {
			state = "past"
		}
		bound := ""
		if !deal.Exact() && !r.Quick {
			bound = ", bound " + units.Percent(deal.LowerBound)
		}
		line("  %s %s |%s| %5s (%d/%d)%s", state, deal.Provider.Short(), strip.String(), units.Percent(deal.Availability), deal.Proven, deal.Slots, bound)
		for _, outage := range outageLines(r, deal, 4, time.Local) {
			line("       %s", outage)
		}
	}
	line("\nBasis     %s", r.Basis)
	if !r.Quick {
		line("Bound     %s", boundLine(r))
	}
	line("Checked   %s of evidence in %s", units.Size(cost.Bytes), units.Duration(cost.Took))
	return out.String()
}
