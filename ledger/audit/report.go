package audit

import (
	"fmt"
	"math"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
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
	// Outside words the parts of the range asked for that lie beyond From and To.
	Outside []string `json:"outside"`
	// Nodes is how many deals the volume should have in slot To, and Needed how many
	// of them restore it. Needed is nil if the version does not say; then all count as needed.
	Nodes  int  `json:"nodes"`
	Needed *int `json:"needed"`
	// Cautious says that some version in the range does not say how many deals it needs.
	Cautious bool `json:"cautious"`
	// Margin is how many more deals than needed proved slot To, and LeastMargin the least of any slot. Below 0 is a gap.
	Margin      int   `json:"margin"`
	LeastMargin int   `json:"least_margin"`
	Gaps        []Gap `json:"gaps"`
	// MoreGaps says that idle time is left unplaced, so that Gaps may lack some stalls.
	MoreGaps bool `json:"more_gaps"`
	// The longest gap lasted at least LongestGapSeconds and at most GapBoundSeconds.
	LongestGapSeconds float64 `json:"longest_gap_seconds"`
	GapBoundSeconds   float64 `json:"gap_bound_seconds"`
	// Coverage is the share of the time from Start to End that slots account for.
	Coverage float64 `json:"coverage"`
	// The lower bounds are wrong with probability 2^-ConfidenceBits at most.
	ConfidenceBits float64           `json:"confidence_bits"`
	Head           ledger.Commitment `json:"head"`
	Deals          []DealReport      `json:"deals"`
	// Tallied says that the figures are those that the ledger commits to, which no peer or certificate's maker can shade.
	Tallied bool `json:"tallied"`
	// Quick says that they rest on that alone: no proof and no work was opened.
	Quick bool `json:"quick"`
	// WorkHashes is the least sequential work of any slot in the range.
	WorkHashes uint64 `json:"work_hashes"`
	// Basis says all that in one sentence.
	Basis string `json:"basis"`
	// Custody is as of the head, and Replaced counts the range's deals that took over a share.
	Custody
	Replaced int `json:"replaced_deals"`
	// Certificate is the file for Verify, if Options.Certify was set.
	Certificate []byte `json:"-"`
}

// Continuous reports whether the evidence rules out any gap.
func (r *Report) Continuous() bool { return r.GapBoundSeconds == 0 }

// fail fails the audit, and adds a reason.
func (r *Report) fail(format string, args ...any) {
	r.Verdict = Fail
	r.Reasons = append(r.Reasons, fmt.Sprintf(format, args...))
}

func (r *Report) outside(format string, args ...any) {
	r.Outside = append(r.Outside, fmt.Sprintf(format, args...))
}

// basis words what the report rests on.
func (r *Report) basis() string {
	rests := "This rests on sampled proofs and work, which hold even if the time nodes lie"
	switch {
	case r.Quick:
		rests = "This rests on the time nodes' signed tallies alone, and is exact if most of them are honest"
	case r.Tallied:
		rests = "This rests on the time nodes' signed tallies, exact if most of them are honest, " +
			"and on sampled proofs and work, which hold even if they are not"
	}
	took := time.Duration(float64(r.WorkHashes) / hashesPerSecond * float64(time.Second))
	lasts := "about " + units.Duration(took)
	if took < time.Second {
		lasts = "under a second"
	}
	return fmt.Sprintf("%s; each slot forces %s of SHA-256 in a row, %s on an ordinary core.",
		rests, units.Count(r.WorkHashes, "step"), lasts)
}

// hashesPerSecond is about what a core with SHA instructions does.
const hashesPerSecond = 25e6

// A Gap is a stretch of time in which no slot shows enough deals proven to
// restore the volume. Only the longest are sure to have their times.
type Gap struct {
	From  uint64    `json:"from"`
	To    uint64    `json:"to"`
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
	// Seconds is its length or, without its times, a lower bound.
	Seconds float64 `json:"seconds"`
	// Stalled says that the ledger stood still in one of its covered slots, or after the last.
	Stalled bool `json:"stalled"`
}

// A DealReport is one storage node's part of a report.
type DealReport struct {
	Deal     ledger.DealID   `json:"deal"`
	Provider ledger.Identity `json:"provider"`
	Verdict  Verdict         `json:"verdict"`
	// Current is false for a deal that was replaced. Such a deal covers its slots, and is held to no threshold.
	Current bool `json:"current"`
	// Behind says that the deal lacks chunks of the version in force, and so covers no slot.
	Behind bool   `json:"behind"`
	From   uint64 `json:"from"`
	To     uint64 `json:"to"`
	Slots  uint64 `json:"slots"`
	// Proven and Availability are the ledger's claim.
	Proven       uint64  `json:"proven"`
	Availability float64 `json:"availability"`
	// LowerBound is the availability that the samples alone support.
	LowerBound float64 `json:"lower_bound"`
	Samples    uint64  `json:"samples"`
	// Delegated says that the ledger only recorded answers, which this audit sampled with a key.
	Delegated bool `json:"delegated"`
	// False counts the slots opened whose recorded answer was false. They are not among Proven, and any fails the deal.
	False   uint64   `json:"false_answers"`
	Outages []Outage `json:"outages"`
}

// Exact reports whether every answer on the ledger was opened.
func (d DealReport) Exact() bool { return d.Samples >= d.Proven+d.False }

// An Outage is a run of missed slots. Without tallies, only a deal's longest have their times.
type Outage struct {
	From  uint64    `json:"from"`
	To    uint64    `json:"to"`
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
}

// LowerBound returns the share of claimed slots that are real, at confidence
// 1 - 2^-bits, if that many random samples were all good.
func LowerBound(samples uint64, bits float64) float64 { return math.Exp2(-bits / float64(samples)) }
