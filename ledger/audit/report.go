package audit

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/storna/storna/internal/units"
	"github.com/storna/storna/ledger"
)

// A Verdict is "pass" or "fail".
type Verdict string

// The verdicts.
const (
	Pass Verdict = "pass"
	Fail Verdict = "fail"
)

// A Report is the result of an audit whose evidence was valid.
type Report struct {
	Verdict Verdict  `json:"verdict"`
	Reasons []string `json:"reasons"` // why it failed
	// Volume is the name in the receipt, which any owner can choose; ID says whose volume it is.
	Volume  string          `json:"volume"`
	ID      ledger.VolumeID `json:"volume_id"`
	Network ledger.CID      `json:"network"`
	From    uint64          `json:"from"`
	To      uint64          `json:"to"`
	Start   time.Time       `json:"start"` // when slot From opened
	End     time.Time       `json:"end"`   // when slot To was sealed
	// Ended says that the volume was removed or had expired by the head.
	Ended bool `json:"ended"`
	// Coverage is the share of the time from Start to End that slots account for.
	Coverage float64 `json:"coverage"`
	// The lower bounds are wrong with probability 2^-ConfidenceBits at most.
	ConfidenceBits float64           `json:"confidence_bits"`
	Head           ledger.Commitment `json:"head"`
	Deals          []DealReport      `json:"deals"`
	// Certificate is the file for Verify, if Options.Certify was set.
	Certificate []byte `json:"-"`
}

// A DealReport is one storage node's part of a report.
type DealReport struct {
	Deal     ledger.DealID   `json:"deal"`
	Provider ledger.Identity `json:"provider"`
	Verdict  Verdict         `json:"verdict"`
	// Current is false for a deal that was replaced. Only current deals decide the volume's verdict.
	Current bool   `json:"current"`
	From    uint64 `json:"from"`
	To      uint64 `json:"to"`
	Slots   uint64 `json:"slots"`
	// Proven and Availability are the ledger's claim.
	Proven       uint64  `json:"proven"`
	Availability float64 `json:"availability"`
	// LowerBound is the availability that the samples alone support.
	LowerBound float64 `json:"lower_bound"`
	Samples    uint64  `json:"samples"`
	// Delegated says that the ledger only recorded answers, which this audit sampled with a key.
	Delegated bool `json:"delegated"`
	// False counts the samples whose recorded answer was false. They are not among Proven, and any fails the deal.
	False   uint64   `json:"false_answers"`
	Outages []Outage `json:"outages"`
}

// Exact reports whether every answer on the ledger was opened.
func (d DealReport) Exact() bool { return d.Samples >= d.Proven+d.False }

// An Outage is a run of missed slots. Only a deal's longest have their times.
type Outage struct {
	From  uint64    `json:"from"`
	To    uint64    `json:"to"`
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
}

// LowerBound returns the share of claimed slots that are real, at confidence
// 1 - 2^-bits, if that many random samples were all good.
func LowerBound(samples uint64, bits float64) float64 { return math.Exp2(-bits / float64(samples)) }

func (r *Report) fail(format string, args ...any) {
	r.Verdict, r.Reasons = Fail, append(r.Reasons, fmt.Sprintf(format, args...))
}

func (v *verifier) report(a *account, receipt *ledger.Receipt, options Options, bits float64) *Report {
	r := &Report{
		Verdict: Pass, Reasons: []string{}, Volume: cmp.Or(receipt.Name, "volume "+receipt.Volume.Alias.String()[:12]), ID: receipt.Volume, Network: receipt.Network,
		From: a.span.From, To: a.span.To, Ended: a.life.To < v.head.Size,
		Start: v.slots[a.span.From-1].header.Time(), End: v.slots[a.span.To].header.Time(),
		ConfidenceBits: bits, Head: v.head.Commitment,
	}
	r.Coverage = min(1, float64(a.span.Len())*v.genesis.Period().Seconds()/r.End.Sub(r.Start).Seconds())
	for _, gap := range a.stored().complement(a.span) {
		r.fail("the volume had no deal in slots %d to %d", gap.From, gap.To)
	}
	newest := a.newestBefore(a.span.To)
	for _, h := range a.deals {
		deal := v.dealReport(h, options, bits)
		// A deal that lapsed without being replaced still counts: its chunks are gone.
		deal.Current = h.at(newest.Admitted+1) != nil
		switch node := deal.Provider.Short(); {
		case !deal.Current:
		case h.life.To < r.To:
			deal.Verdict = Fail
			r.fail("the deal with storage node %s expired in slot %d and was not replaced", node, h.life.To)
		case deal.False > 0:
			r.fail("storage node %s gave a false answer in %d of the %s opened", node, deal.False, units.Count(deal.Samples, "slot"))
		case deal.Availability < options.MinAvailability:
			r.fail("storage node %s proved %s of its slots, under the %s required", node, units.Percent(deal.Availability), units.Percent(options.MinAvailability))
		case deal.Verdict == Fail:
			r.fail("the samples support only %s for storage node %s, under the %s required", units.Percent(deal.LowerBound), node, units.Percent(options.MinBound))
		}
		if deal.Slots > 0 {
			r.Deals = append(r.Deals, deal)
		}
	}
	slices.SortFunc(r.Deals, func(a, b DealReport) int {
		return cmp.Or(cmp.Compare(b.To, a.To), a.Provider.Compare(b.Provider))
	})
	if r.Coverage < options.MinCoverage {
		r.fail("slots cover %s of the period, under the %s required; the time nodes were down for the rest", units.Percent(r.Coverage), units.Percent(options.MinCoverage))
	}
	return r
}

func (v *verifier) dealReport(h *history, options Options, bits float64) DealReport {
	d := DealReport{
		Deal: h.id, Provider: h.newest().Terms.Provider, Verdict: Pass,
		From: h.span.From, To: h.span.To, Slots: h.span.Len(), Outages: []Outage{},
		Samples: min(h.proven.count(), uint64(options.Samples)), False: uint64(len(h.refuted)), Delegated: len(h.blind(nil)) > 0,
	}
	d.Proven = h.proven.count() - d.False
	d.Availability = float64(d.Proven) / float64(max(d.Slots, 1))
	switch {
	case d.Exact():
		d.LowerBound = d.Availability
	case d.False == 0:
		d.LowerBound = d.Availability * LowerBound(d.Samples, bits)
	}
	if d.False > 0 || d.Availability < options.MinAvailability || d.LowerBound < options.MinBound {
		d.Verdict = Fail
	}
	dated := h.missed.longest(datedOutages)
	for _, span := range h.missed {
		outage := Outage{From: span.From, To: span.To}
		if slices.Contains(dated, span) {
			outage.Start, outage.End = v.slots[span.From-1].header.Time(), v.slots[span.To].header.Time()
		}
		d.Outages = append(d.Outages, outage)
	}
	return d
}

// checkFresh fails an audit whose slots stop short of the time asked for: time
// nodes could otherwise stop the ledger on the day that the data was lost.
func (r *Report) checkFresh(g *ledger.Genesis, now time.Time, to Bound, a *account) {
	until := now
	if !to.time.IsZero() && to.time.Before(now) {
		until = to.time
	}
	wantsMore := a.life.To > r.To && (to.slot == nil || *to.slot > r.To) && (r.To == r.Head.Size-1 || !to.time.IsZero())
	if gap := until.Sub(r.End); wantsMore && gap > g.Patience() {
		r.fail("no slot was sealed in the last %s, so nothing is proven after %s", units.Duration(gap), units.Date(r.End))
	}
}
