// Package basic is Algorithms 1 and 2 of Ateniese et al., "Proof of
// Storage-Time": proofs of retrievability, each a verifiable delay after the one before.
//
// In the paper's symbols a Round is (v, d, π). The verifier derives u and c, so a proof leaves them out.
package basic

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/proofs/delay"
	"github.com/storna/storna/proofs/por"
)

// ErrRounds reports a proof with too few or too many delays.
var ErrRounds = errors.New("the proof does not have the rounds asked for")

// Params is all that a verifier needs. Whoever made the modulus must have forgotten its factors, or kept them from the prover.
type Params struct {
	File  por.File
	Delay *delay.Function
}

// A Round is an answer, and the delay that follows it. A proof is k of them, and a last one with no delay.
type Round struct {
	_               struct{} `cbor:",toarray"`
	Answer          []byte
	Output, Witness []byte
}

// Next returns the challenge of the round after r.
func (r Round) Next() [32]byte { return digest.Sum("basic-challenge", r.Output) }

func (r Round) input(challenge [32]byte) [32]byte {
	return digest.Sum("basic-input", challenge[:], r.Answer)
}

// Run does one round.
func (p Params) Run(ctx context.Context, challenge [32]byte, last bool, answer por.AnswerFunc) (r Round, err error) {
	if r.Answer, err = answer(p.File.Challenge(challenge)); err == nil && !last {
		r.Output, r.Witness, err = p.Delay.Prove(ctx, r.input(challenge))
	}
	return r, err
}

// Verify checks that proof has that many delays, the first round having answered challenge.
func (p Params) Verify(challenge [32]byte, delays uint64, proof []Round) error {
	if uint64(len(proof)) != delays+1 || len(proof[delays].Output)+len(proof[delays].Witness) > 0 {
		return ErrRounds
	}
	statements := make([]por.Statement, len(proof))
	errs := parallel.Try(len(proof), 0, func(i int) error {
		r, challenge := proof[i], challenge
		if i > 0 {
			challenge = proof[i-1].Next()
		}
		statements[i] = por.Statement{Key: p.File.Key, Challenge: p.File.Challenge(challenge), Proof: r.Answer}
		if uint64(i) == delays {
			return nil
		}
		return p.Delay.Verify(r.input(challenge), r.Output, r.Witness)
	})
	for i, err := range por.Verify(statements, 0) {
		if err = cmp.Or(err, errs[i]); err != nil {
			return fmt.Errorf("round %d: %w", i+1, err)
		}
	}
	return nil
}
