package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
)

// A Peer serves evidence. Nothing that it returns is trusted.
type Peer interface {
	Tip(ctx context.Context) (ledger.Tip, error)
	Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error)
	Open(ctx context.Context, query ledger.Query) (ledger.Openings, error)
}

// fromAny asks one peer after another until one gives valid evidence.
// A peer that fails goes to the end of the list, and its replies leave the transcript.
func fromAny[T any](ctx context.Context, v *verifier, ask func(Peer) (T, error)) (value T, err error) {
	var failures []error
	for _, peer := range slices.Clone(v.peers) {
		recorded := len(v.transcript)
		value, err = ask(peer)
		if err == nil || ctx.Err() != nil {
			return value, err
		}
		failures = append(failures, err)
		v.transcript = v.transcript[:recorded]
		v.peers = append(v.peers[1:], peer)
	}
	return value, worst(failures)
}

// withAny is fromAny for a question that returns no value.
func (v *verifier) withAny(ctx context.Context, ask func(Peer) error) error {
	_, err := fromAny(ctx, v, func(peer Peer) (struct{}, error) { return struct{}{}, ask(peer) })
	return err
}

// worst picks the failure to report: a broken rule says more than silence.
func worst(failures []error) error {
	if len(failures) == 0 {
		return errors.New("there is no peer to ask")
	}
	for _, err := range failures {
		if breaksRule(err) {
			return err
		}
	}
	for _, err := range failures {
		if errors.Is(err, codec.ErrNewer) {
			return fault.Input(err)
		}
	}
	return fmt.Errorf("no peer served the evidence asked for: %w", failures[0])
}

// breaksRule reports whether an error means invalid evidence.
func breaksRule(err error) bool {
	_, broken := errors.AsType[ledger.Rule](err)
	return broken
}
