package report

import (
	"strings"
	"testing"

	sim "github.com/storna/storna/internal/simulated"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

const hostileName = "<script>alert(1)</script>\x1b[2J"

func sampleReport(t *testing.T) *audit.Report {
	c := sim.New(sim.NewGenesis())
	c.Admit(c.Update(hostileName, 999, map[string]ledger.Labels{"a": sim.Extent("a", 1), "b": sim.Extent("b", 1)}))
	for range 6 {
		c.Run(11)
		c.Run(1, "a")
	}
	options := audit.DefaultOptions()
	options.Samples = 10
	r, err := audit.Run(t.Context(), c.Genesis, c.Receipt(hostileName), []audit.Peer{c}, c.Now(), options)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestText(t *testing.T) {
	text := Text(sampleReport(t), Cost{Bytes: 1234}, false)
	for _, want := range []string{
		`FAIL  "<script>alert(1)</script>\x1b[2J"`, "2026-01-01 00:05:00 to 06:05:00 UTC (6h)", "|█████▄█████▄", "91.6% (66/72), bound 57.8%",
		"(slot 72), and still down", "and 2 more outages, 2 slots in all", "at least 63% of the slots claimed are real, with 99% confidence", "1.23 kB",
	} {
		if !strings.Contains(text, want) || strings.Contains(text, "\x1b") {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
}

func TestOneMissedSlotShowsInAYear(t *testing.T) {
	year := ledger.Span{From: 1, To: 105_120}
	counts := map[Cell]int{}
	for _, segment := range Timeline(year, ledger.Span{From: 52_561, To: year.To}, []ledger.Span{{From: 77_777, To: 77_777}}, 36) {
		counts[segment.Cell]++
	}
	if counts[Absent] != 18 || counts[Partly] != 1 || counts[Proven] != 17 {
		t.Fatal(counts)
	}
}

func TestThePageIsSelfContained(t *testing.T) {
	page := string(Page{Report: sampleReport(t), Network: hostileName, Command: "stornad verify " + hostileName}.HTML())
	for _, want := range []string{Preamble, `&lt;script&gt;alert(1)&lt;/script&gt;\x1b[2J`, "did not pass", "<svg", "99% confidence", "stornad verify"} {
		if !strings.Contains(page, want) {
			t.Errorf("no %q", want)
		}
	}
	for _, unwanted := range []string{"<script", "\x1b", "src=", "href=", "url("} {
		if strings.Contains(page, unwanted) {
			t.Errorf("it has %q", unwanted)
		}
	}
}
