package report

import (
	"bytes"
	_ "embed" // the page and its style
	"fmt"
	"html/template"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

// Style is the style sheet of reports, which the dashboard shares.
//
//go:embed style.css
var Style string

// Preamble opens every document, so that an earlier one can be told from other files.
const Preamble = "<!doctype html>\n<html lang=\"en\" class=\"stornad-report\">"

//go:embed report.html
var markup string

// pageZone is the zone of every time on a page, whose reader may be anywhere.
var pageZone = time.UTC

func pageDate(t time.Time) string { return units.DateIn(t, pageZone) }

// Funcs returns the helpers that reports' and the dashboard's templates use.
func Funcs() template.FuncMap {
	return template.FuncMap{
		"safe": text.Safe, "percent": units.Percent, "size": units.Size, "date": pageDate, "duration": units.Duration,
		"count": units.Count[uint64], "strip": Strip,
	}
}

var templates = template.Must(template.New("").Funcs(Funcs()).Parse(markup))

// Strip draws a timeline. A bar's height says what its colour says.
func Strip(segments []Segment) template.HTML {
	var svg strings.Builder
	var missed, slots uint64
	for i, s := range segments {
		height, says := map[Cell]int{Proven: 28, Partly: 16, Missed: 6, Absent: 1}[s.Cell], "no deal"
		if s.Cell != Absent {
			says = fmt.Sprintf("%d missed", s.Missed)
			missed, slots = missed+s.Missed, slots+s.Slots.Len()
		}
		fmt.Fprintf(&svg, `<rect class="%s" x="%d" y="%d" width="4" height="%d"><title>%s: %s</title></rect>`, s.Cell, 5*i, 28-height, height, SlotRange(s.Slots), says)
	}
	// Only numbers and constants go into this markup.
	return template.HTML(fmt.Sprintf(`<svg class="strip" viewBox="0 0 %d 28" preserveAspectRatio="none" role="img" aria-label="%d of about %d slots missed">%s</svg>`,
		max(5*len(segments)-1, 1), missed, slots, &svg))
}

// A Page is an audit for someone who did not run it.
type Page struct {
	Report  *audit.Report
	Cost    Cost
	Network string // its name
	Checked time.Time
	// Command repeats the check.
	Command string
	// Provisional says that the report is a quick one whose samples are still being checked.
	Provisional bool
}

type pageData struct {
	Page
	Style              template.CSS
	Period, Slots, Why string
	Deals              []dealData
	Delegated          bool
	Margin, LongestGap string
	Gaps               []string
	Timeline           []Segment
	Custody            []fact
	Certificate        template.HTML
}

type dealData struct {
	audit.DealReport
	Timeline []Segment
	Lines    []string
}

const pageStripWidth = 90

func (p Page) render(name string) []byte {
	r := p.Report
	data := pageData{
		Page: p, Style: template.CSS(Style), Why: boundLine(r),
		Period: between(r.Start, r.End, pageZone), Slots: SlotRange(ledger.Span{From: r.From, To: r.To}),
		Margin: marginLine(r), LongestGap: "none", Gaps: gapLines(r, 20, pageZone),
		Timeline: volumeTimeline(r, pageStripWidth), Custody: custodyFacts(r, pageZone),
	}
	if name == "document" {
		data.Certificate = embedded(r.Certificate)
	}
	if len(r.Gaps) > 0 {
		data.LongestGap = seconds(r.LongestGapSeconds)
	} else if !r.Continuous() {
		data.LongestGap = "≤ " + seconds(r.GapBoundSeconds)
	}
	for _, deal := range r.Deals {
		data.Delegated = data.Delegated || deal.Delegated
		data.Deals = append(data.Deals, dealData{deal, dealTimeline(r, deal, pageStripWidth), outageLines(r, deal, len(deal.Outages), pageZone)})
	}
	var out bytes.Buffer
	if err := templates.ExecuteTemplate(&out, name, data); err != nil {
		panic(err) // the templates and their data are both ours
	}
	return out.Bytes()
}

// Headline returns what the verdict says of the volume, to follow its name.
func (p Page) Headline() string { return headline(p.Report) }

// HTML returns one self-contained document. It carries the report's certificate, if that has one.
func (p Page) HTML() []byte { return p.render("document") }

// Fragment returns the report alone, for a page that has Style.
func (p Page) Fragment() template.HTML { return template.HTML(p.render("report")) }
