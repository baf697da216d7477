// Package storna is Algorithm 1 of Rabaninejad et al., "stoRNA: Stateless
// Transparent Proofs of Storage-time": a ledger with one prover and one file,
// made of the same tree, work and proofs as a network's.
//
// Each round runs the work on a seed, answers the challenge that its result
// gives, and becomes a leaf. The verifier derives each seed from the leaf's
// path, which the paper leaves out, and draws its samples from the root, so
// that the proof is one message.
package storna

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// Samples is the rounds that a proof opens, and the least openings of work among them.
const Samples = 150

// ErrChain reports a proof that is not a chain of the rounds asked for.
var ErrChain = errors.New("the proof does not open the rounds drawn from this challenge")

// Params is all that a verifier needs. None of it is secret.
type Params struct {
	File por.File
	Work poet.Params
}

// A Proof opens a sample of the rounds.
type Proof struct {
	_        struct{} `cbor:",toarray"`
	Root     tree.Hash
	Openings []Opening
	Path     tree.Proof
}

// An Opening is one round, with some of its work.
type Opening struct {
	_      struct{} `cbor:",toarray"`
	Result tree.Hash
	Answer []byte
	Work   []tree.Proof
}

func seedOf(challenge tree.Hash, round uint64, before tree.Hash) tree.Hash {
	return digest.Sum("storna-seed", challenge[:], digest.Uint64(round), before[:])
}

func (p Params) challengeOf(seed, result tree.Hash) por.Challenge {
	return p.File.Challenge(digest.Sum("storna-challenge", seed[:], result[:]))
}

func leafOf(result tree.Hash, answer []byte) tree.Hash {
	return tree.Leaf(append(result[:], answer...))
}

// draw returns the rounds to open, and the openings of the work for each. A short chain opens more in each.
func (p Params) draw(challenge, root tree.Hash, rounds uint64) (numbers []uint64, work [][]uint64) {
	stream := digest.NewStream("storna-samples", challenge[:], root[:], digest.Uint64(rounds))
	numbers = stream.Distinct(Samples, rounds)
	for range numbers {
		work = append(work, stream.Distinct((Samples+len(numbers)-1)/len(numbers), uint64(p.Work.Opened())))
	}
	return numbers, work
}

// Verify checks that proof is for that many rounds, the first of which began from challenge.
func (p Params) Verify(challenge tree.Hash, rounds uint64, proof Proof) error {
	numbers, work := p.draw(challenge, proof.Root, rounds)
	if len(proof.Openings) != len(numbers) {
		return ErrChain
	}
	seeds, statements := make([]tree.Hash, len(numbers)), make([]por.Statement, len(numbers))
	root, err := proof.Path.Root(rounds, numbers, func(i int, before tree.Hash) tree.Hash {
		seeds[i] = seedOf(challenge, numbers[i], before)
		return leafOf(proof.Openings[i].Result, proof.Openings[i].Answer)
	})
	if err != nil || root != proof.Root {
		return ErrChain
	}
	errs := parallel.Try(len(numbers), 0, func(i int) error {
		opening := &proof.Openings[i]
		statements[i] = por.Statement{Key: p.File.Key, Challenge: p.challengeOf(seeds[i], opening.Result), Proof: opening.Answer}
		if len(opening.Work) != len(work[i]) {
			return ErrChain
		}
		for j, path := range opening.Work {
			if err := p.Work.VerifyOpening(seeds[i], opening.Result, int(work[i][j]), path); err != nil {
				return err
			}
		}
		return nil
	})
	for i, err := range por.Verify(statements, 0) {
		if err = cmp.Or(errs[i], err); err != nil {
			return fmt.Errorf("round %d: %w", numbers[i]+1, err)
		}
	}
	return nil
}
