package audit

import (
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/tree"
)

// A verifier checks evidence under one head, and remembers the headers that it has opened.
type verifier struct {
	genesis   *ledger.Genesis
	head      *ledger.Head
	format    format
	handovers []ledger.Roster
	peers     []Peer // the one that last served comes first

	slots map[uint64]opened
	times map[uint64]uint64 // of every slot opened or dated by a tally, in Unix milliseconds

	key    dpos.Verifier // set before any sample of a delegated deal is opened
	proofs ProofChecker  // nil to verify them here

	// transcript collects the openings that were accepted, while recording is set.
	transcript []ledger.Openings
	recording  bool
}

// opened is a header that is known to lie under the head.
type opened struct {
	header ledger.Header
	before tree.Hash // the root of the slots before it
}

func newVerifier(g *ledger.Genesis, head *ledger.Head, peers []Peer) *verifier {
	v := &verifier{
		genesis:   g,
		head:      head,
		handovers: handovers(head),
		peers:     peers,
		slots:     map[uint64]opened{},
		times:     map[uint64]uint64{},
	}
	v.format = formatOf(v)
	if head.Size > 0 {
		last := head.Tip.Last
		v.slots[last.Number] = opened{header: last, before: head.Before}
		v.times[last.Number] = last.TimeMS
	}
	return v
}

// timeOf returns when a slot was sealed, or the zero time if it has not been dated.
func (v *verifier) timeOf(slot uint64) time.Time {
	ms, dated := v.times[slot]
	if !dated {
		return time.Time{}
	}
	return ledger.Header{TimeMS: ms}.Time()
}

// date records a slot's time, which headers and tallies must agree on.
func (v *verifier) date(slot, timeMS uint64) error {
	known, dated := v.times[slot]
	if dated && known != timeMS {
		return ledger.RuleTally.Errorf("a tally misstates the time of slot %d", slot)
	}
	v.times[slot] = timeMS
	return nil
}

func (v *verifier) record(openings ledger.Openings) {
	if v.recording {
		v.transcript = append(v.transcript, openings)
	}
}

// takeTranscript returns what was recorded since it was last called.
func (v *verifier) takeTranscript() []ledger.Openings {
	transcript := v.transcript
	v.transcript = nil
	return transcript
}
