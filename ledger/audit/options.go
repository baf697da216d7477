package audit

import (
	"cmp"
	"math"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/tree"
)

// DefaultSamples is the number of slots opened per deal.
const DefaultSamples = 150

// AllSlots is the Options.Samples that opens every slot.
const AllSlots = math.MaxUint32

// DefaultGapSlots is the longest gap that passes unless Options.MaxGap says otherwise: a day at the default period.
const DefaultGapSlots = 288

// Options says what to check and what passes.
type Options struct {
	From, To Bound
	// Samples is the number of slots to open per deal. A certificate must have at least as many.
	Samples         uint32
	MinAvailability float64
	MinCoverage     float64
	// MinBound holds each current deal's lower bound to a threshold too. The
	// other thresholds judge the claim, which a certificate's maker can flatter up to the bound.
	MinBound float64
	// MaxGap is the longest gap that passes. Zero stands for DefaultGapSlots.
	MaxGap time.Duration
	// Roots, if set, says what a version needs where its manifest pointer does not.
	Roots RootReader
	// Seen is the newest head that the auditor has verified before, if any.
	Seen ledger.Commitment
	// Key verifies the answers of a delegated volume, which cannot be audited without it.
	Key dpos.Verifier
	// Certify makes Run gather a certificate too.
	Certify bool
	// Random seeds the samples. Leave it zero unless a test must be repeatable.
	Random tree.Hash
	// Quick checks the head and the tallies, and opens no sample. It is exact if most time nodes are honest.
	// Without it, Verify accepts no quick certificate.
	Quick bool
	// Proofs, if set, stands in for ledger.VerifyProofs. The report is then only as sound as it is.
	Proofs ProofChecker
}

// A ProofChecker verifies proofs elsewhere, as a browser does in its workers. It returns one result for each statement.
type ProofChecker interface {
	VerifyProofs(statements []ledger.Statement) []error
}

// A RootReader opens manifest pointers, as a volume's owner can.
type RootReader interface {
	// Needed returns how many storage nodes a version is spread over, and how many of them suffice.
	Needed(volume ledger.VolumeID, pointer []byte) (nodes, needed int, ok bool)
}

// DefaultOptions audits a volume from its start up to the present.
func DefaultOptions() Options {
	return Options{Samples: DefaultSamples, MinAvailability: 0.95, MinCoverage: 0.9}
}

func (o Options) check(g *ledger.Genesis, receipt *ledger.Receipt) error {
	if err := g.CheckNetwork(receipt.Network); err != nil {
		return fault.Input(err)
	}
	lacksSamples := o.Samples == 0 && !o.Quick
	validThresholds := isFraction(o.MinAvailability) && isFraction(o.MinCoverage) && isFraction(o.MinBound)
	if lacksSamples || !validThresholds {
		return fault.Inputf("an audit needs at least one sample, and thresholds between 0 and 1")
	}
	if o.Quick && o.MinBound > 0 {
		return fault.Inputf("a quick audit opens no samples, so it has no lower bound to hold to a threshold")
	}
	if o.MaxGap < 0 {
		return fault.Inputf("the longest gap allowed cannot be negative")
	}
	if receipt.Bare() {
		return nil
	}
	return receipt.Check()
}

func isFraction(x float64) bool { return x >= 0 && x <= 1 }

func (o Options) maxGap(g *ledger.Genesis) time.Duration {
	return cmp.Or(o.MaxGap, DefaultGapSlots*g.Period())
}
