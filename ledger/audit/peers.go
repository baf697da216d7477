package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/tree"
)

// A verifier checks evidence under one head.
type verifier struct {
	genesis   *ledger.Genesis
	head      *ledger.Head
	handovers []ledger.Roster
	peers     []Peer // the one that last served comes first
	slots     map[uint64]opened
	times     map[uint64]uint64 // of every slot opened or dated by a tally, in Unix milliseconds
	key       dpos.Verifier     // set before any sample of a delegated deal is opened
	proofs    ProofChecker      // nil to verify them here
	// transcript collects the openings that were accepted, while recording is set.
	transcript []ledger.Openings
	recording  bool
}

// opened is a header that is known to lie under the head.
type opened struct {
	header ledger.Header
	before tree.Hash
}

func newVerifier(g *ledger.Genesis, head *ledger.Head, peers []Peer) *verifier {
	v := &verifier{genesis: g, head: head, handovers: handovers(head), peers: peers, slots: map[uint64]opened{}, times: map[uint64]uint64{}}
	if last := head.Tip.Last; head.Size > 0 {
		v.slots[last.Number], v.times[last.Number] = opened{last, head.Before}, last.TimeMS
	}
	return v
}

// timeOf returns when a slot was sealed, or the zero time if it has not been opened.
func (v *verifier) timeOf(slot uint64) time.Time {
	ms, opened := v.times[slot]
	if !opened {
		return time.Time{}
	}
	return ledger.Header{TimeMS: ms}.Time()
}

// fromAny asks one peer after another until one gives valid evidence.
func fromAny[T any](ctx context.Context, v *verifier, ask func(Peer) (T, error)) (value T, err error) {
	var failures []error
	for _, peer := range slices.Clone(v.peers) {
		noted := len(v.transcript)
		if value, err = ask(peer); err == nil || ctx.Err() != nil {
			return value, err
		}
		v.transcript = v.transcript[:noted]
		failures = append(failures, err)
		v.peers = append(v.peers[1:], peer)
	}
	return value, worst(failures)
}

func (v *verifier) withAny(ctx context.Context, ask func(Peer) error) error {
	_, err := fromAny(ctx, v, func(peer Peer) (struct{}, error) { return struct{}{}, ask(peer) })
	return err
}

func (v *verifier) note(openings ledger.Openings) {
	if v.recording {
		v.transcript = append(v.transcript, openings)
	}
}

// worst picks the failure to report: a broken rule says more than silence.
func worst(failures []error) error {
	for _, err := range failures {
		if _, broken := errors.AsType[ledger.Rule](err); broken {
			return err
		}
	}
	if at := slices.IndexFunc(failures, func(err error) bool { return errors.Is(err, codec.ErrNewer) }); at >= 0 {
		return fault.Input(failures[at])
	}
	if len(failures) == 0 {
		return errors.New("there is no peer to ask")
	}
	return fmt.Errorf("no peer served the evidence asked for: %w", failures[0])
}
