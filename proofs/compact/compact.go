// Package compact is Algorithms 3 and 4 of Ateniese et al., "Proof of
// Storage-Time", with section VI's HMAC proof of retrievability.
//
// The owner runs the prover's whole chain beforehand, skipping the delays
// through a trapdoor, and keeps one hash of the result. So a proof is 64 bytes,
// and each challenge can be used once. In the paper's symbols a Round is (v_i,
// c_i+1), a Proof is (c, v), and a Tag is tg_j.
package compact

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"io"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/delay"
)

// ErrInvalid reports a proof that is not the one prepared for.
var ErrInvalid = errors.New("the proof is not the one that this challenge, the file and the delays give")

// A File writes its whole contents to out.
type File func(out io.Writer) error

// A Round is an answer, and the challenge that its delay gives. The last round has no delay.
type Round struct {
	_      struct{} `cbor:",toarray"`
	Answer [32]byte
	Next   [32]byte
}

// A Proof is the hash of all challenges, and that of all answers.
type Proof [64]byte

// A Tag recognises one proof, and does not help to make it.
type Tag [32]byte

// Run does one round.
func Run(ctx context.Context, f *delay.Function, challenge [32]byte, last bool, file File) (Round, error) {
	return run(challenge, last, file, func(input [32]byte) ([]byte, error) { return f.Eval(ctx, input) })
}

func run(challenge [32]byte, last bool, file File, eval func([32]byte) ([]byte, error)) (r Round, err error) {
	mac := hmac.New(sha256.New, challenge[:])
	err = file(mac)
	if r.Answer = [32]byte(mac.Sum(nil)); err != nil || last {
		return r, err
	}
	output, err := eval(digest.Sum("compact-input", r.Answer[:]))
	r.Next = digest.Sum("compact-challenge", output)
	return r, err
}

// Prove returns the proof of a whole chain that began from challenge.
func Prove(challenge [32]byte, rounds []Round) Proof {
	var challenges, answers []byte
	for _, r := range rounds {
		challenges, answers, challenge = append(challenges, challenge[:]...), append(answers, r.Answer[:]...), r.Next
	}
	c, v := digest.Sum("compact-challenges", challenges), digest.Sum("compact-answers", answers)
	return Proof(append(c[:], v[:]...))
}

func (p Proof) tag() Tag { return digest.Sum("compact-tag", p[:]) }

// Prepare returns the tag for a challenge, which must stay secret until it is issued. It reads the file delays+1 times.
func Prepare(trapdoor delay.Trapdoor, f *delay.Function, challenge [32]byte, delays uint64, file File) (Tag, error) {
	rounds, next := make([]Round, delays+1), challenge
	for i := range rounds {
		var err error
		rounds[i], err = run(next, uint64(i) == delays, file, func(input [32]byte) ([]byte, error) { return trapdoor.Eval(f, input), nil })
		if err != nil {
			return Tag{}, err
		}
		next = rounds[i].Next
	}
	return Prove(challenge, rounds).tag(), nil
}

// Verify checks a proof with one hash.
func (t Tag) Verify(proof Proof) error {
	if subtle.ConstantTimeCompare(t[:], new(proof.tag())[:]) != 1 {
		return ErrInvalid
	}
	return nil
}
