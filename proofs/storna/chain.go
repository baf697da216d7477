package storna

import (
	"context"

	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A Round is what the prover keeps of one round, in case it is drawn.
type Round struct {
	_      struct{} `cbor:",toarray"`
	Result tree.Hash
	Work   poet.Proof
	Answer []byte
}

// A Chain is the prover's tree. It can be proved at any length, and extended afterwards.
type Chain struct {
	params    Params
	challenge tree.Hash
	frontier  tree.Frontier
	nodes     map[tree.Node]tree.Hash
}

// NewChain returns the chain of no rounds.
func (p Params) NewChain(challenge tree.Hash) *Chain {
	return &Chain{params: p, challenge: challenge, nodes: map[tree.Node]tree.Hash{}}
}

// Next does the next round, which Append then takes.
func (c *Chain) Next(ctx context.Context, answer por.AnswerFunc) (r Round, err error) {
	seed := seedOf(c.challenge, c.frontier.Size(), c.frontier.Root())
	if r.Result, r.Work, err = c.params.Work.Prove(ctx, seed); err == nil {
		r.Answer, err = answer(c.params.challengeOf(seed, r.Result))
	}
	return r, err
}

// Append adds a round.
func (c *Chain) Append(r Round) {
	c.frontier = c.frontier.Append(leafOf(r.Result, r.Answer), func(node tree.Node, hash tree.Hash) { c.nodes[node] = hash })
}

func (c *Chain) lookup(node tree.Node) (tree.Hash, error) { return c.nodes[node], nil }

// Prove opens the chain as it stands. load returns an earlier round by its number, from 0.
func (c *Chain) Prove(load func(uint64) (Round, error)) (proof Proof, err error) {
	proof.Root = c.frontier.Root()
	numbers, work := c.params.draw(c.challenge, proof.Root, c.frontier.Size())
	for i, number := range numbers {
		r, err := load(number)
		if err != nil {
			return proof, err
		}
		before, _ := tree.LoadFrontier(number, c.lookup) // the lookup never fails
		opening := Opening{Result: r.Result, Answer: r.Answer, Work: make([]tree.Proof, len(work[i]))}
		for j, which := range work[i] {
			if opening.Work[j], err = c.params.Work.Narrow(seedOf(c.challenge, number, before.Root()), r.Result, r.Work, int(which)); err != nil {
				return proof, err
			}
		}
		proof.Openings = append(proof.Openings, opening)
	}
	proof.Path, err = tree.Prove(c.frontier.Size(), numbers, c.lookup)
	return proof, err
}
