package bench

import (
	"testing"
	"time"

	"github.com/storna/storna/ledger/audit"
)

// A baseline that skipped its work would flatter nobody, but one that is wrong would mean nothing.
func TestTheBaselineIsARealScheme(t *testing.T) {
	f := newFixture(t.Context())
	challenge, tags := newPlainChallenge(f.list), f.plainTags()
	if !f.plain.verify(challenge, f.plain.prove(challenge, f.chunks, tags)) {
		t.Error("an honest proof fails")
	}
	if f.chunks[7][100]++; f.plain.verify(challenge, f.plain.prove(challenge, f.chunks, tags)) {
		t.Error("a proof of other data passes")
	}
}

func TestAuditBenchmarkChecksTalliesAndSamples(t *testing.T) {
	run := newFixture(t.Context()).auditOnce()
	report, err := run()
	if err != nil {
		t.Fatal(err)
	}
	if !report.Tallied || report.Quick || report.Verdict != audit.Pass {
		t.Errorf("tallied: %v, quick: %v, verdict: %s", report.Tallied, report.Quick, report.Verdict)
	}
	if samples := report.Deals[0].Samples; samples < audit.DefaultSamples {
		t.Errorf("it verified %d samples", samples)
	}
}

func BenchmarkAgainstBaseline(b *testing.B) {
	for _, benchmark := range All() {
		b.Run(benchmark.Name, func(b *testing.B) {
			figure, err := benchmark.Run(b.Context(), time.Duration(b.N)*time.Second)
			if err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(figure.Value, figure.Unit)
			b.ReportMetric(figure.Value/figure.Baseline, "x-baseline")
		})
	}
}
