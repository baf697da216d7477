package report

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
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
		"unknown: the volume does not say how many nodes it needs", "and 2 shorter gaps",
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

func TestOnlyAVolumeWithoutAGapWasStoredContinuously(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Quorum = quorum.Quorum{Nodes: 2, Needed: 1}
	c.Admit(c.Update("v", 20, map[string]ledger.Labels{"a": sim.Extent("a", 1), "b": sim.Extent("b", 1)}))
	receipt := c.Receipt("v")
	want := func(options audit.Options, parts ...string) {
		t.Helper()
		options.Samples = 2
		r := must.Get(audit.Run(t.Context(), c.Genesis, receipt, []audit.Peer{c}, c.Now(), options))
		for _, shown := range []string{Text(r, Cost{}, false), string(Page{Report: r}.HTML())} {
			for _, part := range parts {
				if !strings.Contains(shown, part) || strings.Contains(shown, "continuously") != strings.Contains(parts[0], "continuously") {
					t.Fatalf("want %q in\n%s", parts, shown)
				}
			}
		}
	}
	c.Run(2, "a")
	want(audit.Options{}, "was stored continuously", "it needs 1 of its 2 nodes, and 1 proved slot 2: none to spare")
	c.Run(2)
	want(audit.Options{}, "was stored continuously", "1 to spare, and at times none")
	c.Run(2, "a", "b")
	want(audit.Options{}, "did not pass", "0 proved slot 6: too few")
	c.Run(1)
	want(audit.Options{}, "passed its audit with a gap of 10min", "10min, 2026-01-01 00:25:00 to 00:35:00 UTC (slots 5 to 6): too few nodes proved it")
	c.Stall(6)
	c.Run(1)
	want(audit.Options{}, "passed its audit with 2 gaps of up to 30min", "(slot 8): the ledger stood still")
	c.Run(15)
	want(audit.Options{}, "did not pass its audit; it ended in slot 20", "(slots 21 to 24): it had no deal")
	want(audit.Options{From: audit.AtSlot(0), To: audit.AtSlot(4)}, "was stored continuously, in slots 1 to 4 only; it was not stored in slot 0; it ended in slot 20")
}

func TestAReportShowsCustodyOnlyWhereThereIsSome(t *testing.T) {
	type shares = map[string]ledger.Labels
	c, a := sim.New(sim.NewGenesis()), sim.Extent("a", 1)
	c.Quorum = quorum.Quorum{Nodes: 2, Needed: 1}
	custody := ledger.Custody{Lock: ledger.Lock{Version: 1, Until: 50}, Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 99, Grace: 1}}}
	c.Admit(c.Entrust(c.Update("v", 99, shares{"a": a, "b": sim.Extent("b", 1)}), custody))
	c.Run(ledger.LockGrace, "a")
	c.Admit(c.Kept("keeper", "v", 99, shares{"a": nil, "c": a}))
	c.Run(1)
	kept := must.Get(audit.Run(t.Context(), c.Genesis, c.Receipt("v"), []audit.Peer{c}, c.Now(), audit.Options{Samples: 1}))
	for _, r := range []*audit.Report{kept, sampleReport(t)} {
		for _, shown := range []string{Text(r, Cost{}, false), string(Page{Report: r}.HTML())} {
			for _, part := range []string{"Lock", "(slot 50); not even", "Keeper", sim.ID("keeper").Short(), "Repairs", "1 deal replaced"} {
				if strings.Contains(shown, part) != (r == kept) {
					t.Errorf("%q in\n%s", part, shown)
				}
			}
		}
	}
}

func TestADocumentCarriesItsCertificate(t *testing.T) {
	r := sampleReport(t)
	// No name can stand in for it.
	r.Volume, r.Certificate = certificateStart+"Zm9yZ2Vk"+certificateEnd, bytes.Repeat([]byte("stornad certificate \x00\xff"), 20)
	page := Page{Report: r, Network: r.Volume, Command: r.Volume}
	document := page.HTML()
	for _, file := range [][]byte{r.Certificate, document, bytes.ReplaceAll(document, []byte("\n"), []byte("\r\n  "))} {
		if got, err := CertificateIn(file); err != nil || !bytes.Equal(got, r.Certificate) {
			t.Errorf("%q, %v", got, err)
		}
	}
	end := bytes.LastIndex(document, []byte(certificateEnd))
	for _, file := range [][]byte{document[:end], slices.Concat(document[:end-5], []byte("!"), document[end-4:]), slices.Concat(document, document)} {
		if got, err := CertificateIn(file); !errors.Is(err, ledger.RuleEncoding) {
			t.Errorf("%q, %v", got, err)
		}
	}
	if strings.Contains(string(page.Fragment()), certificateStart) {
		t.Error("a fragment has the certificate")
	}
	r.Certificate = nil
	if got, err := CertificateIn(page.HTML()); !errors.Is(err, fault.ErrInput) {
		t.Errorf("%q, %v", got, err)
	}
}
