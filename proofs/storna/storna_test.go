package storna

import (
	"errors"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/proofs/internal/held"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

var (
	params    = Params{held.File(), poet.Params{Leaves: 40, ChainLength: 2, Openings: 128}}
	challenge = tree.Hash{1}
)

type prover struct {
	*Chain
	rounds []Round
}

func (p *prover) add(r Round) {
	p.Append(r)
	p.rounds = append(p.rounds, r)
}

func (p *prover) run(t *testing.T, count int, answer por.AnswerFunc) *prover {
	for range count {
		p.add(must.Get(p.Next(t.Context(), answer)))
	}
	return p
}

func (p *prover) proof() Proof {
	return must.Get(p.Prove(func(number uint64) (Round, error) { return p.rounds[number], nil }))
}

func start(p Params) *prover { return &prover{Chain: p.NewChain(challenge)} }

func TestAChainExtendsAndItsProofStaysSmall(t *testing.T) {
	p, sizes := start(params), map[int]int{}
	for _, rounds := range []int{1, 7, Samples, 4 * Samples} {
		proof := p.run(t, rounds-len(p.rounds), held.Kept).proof()
		if err := params.Verify(challenge, uint64(rounds), proof); err != nil {
			t.Fatalf("%d rounds: %v", rounds, err)
		}
		sizes[rounds] = len(codec.Encode(proof))
		if rounds == 7 && len(proof.Openings[0].Work)*rounds < Samples {
			t.Errorf("a short chain opens %d leaves a round", len(proof.Openings[0].Work))
		}
	}
	if sizes[4*Samples] > sizes[Samples]*5/4 {
		t.Errorf("sizes by rounds: %v", sizes)
	}
}

func TestCheatingProversFail(t *testing.T) {
	const rounds = 4
	honest := func() Proof { return start(params).run(t, rounds, held.Kept).proof() }
	edited := func(edit func(*Proof)) Proof {
		proof := honest()
		edit(&proof)
		return proof
	}
	hasty := params
	hasty.Work.ChainLength = 1
	// It runs every round at once, each as if it were the first.
	parallel := start(params)
	for range rounds {
		parallel.add(must.Get(params.NewChain(challenge).Next(t.Context(), held.Kept)))
	}
	// It answers before the work is done, with a result of its choice.
	early := start(params)
	for range rounds {
		r := must.Get(early.Next(t.Context(), held.Kept))
		r.Answer = must.Get(held.Kept(params.challengeOf(seedOf(challenge, early.frontier.Size(), early.frontier.Root()), tree.Hash{})))
		early.add(r)
	}
	for name, c := range map[string]struct {
		proof Proof
		want  error
	}{
		"lost data for one round": {start(params).run(t, 2, held.Kept).run(t, 1, held.Lost).run(t, 1, held.Kept).proof(), por.ErrProof},
		"skipped half the work":   {start(hasty).run(t, rounds, held.Kept).proof(), poet.ErrInvalid},
		"rounds in parallel":      {parallel.proof(), poet.ErrInvalid},
		"answers ahead":           {early.proof(), por.ErrProof},
		"a replay":                {(&prover{Chain: params.NewChain(tree.Hash{2})}).run(t, rounds, held.Kept).proof(), poet.ErrInvalid},
		"a round short":           {start(params).run(t, rounds-1, held.Kept).proof(), ErrChain},
		"another root":            {edited(func(p *Proof) { p.Root[0]++ }), ErrChain},
		"a longer path":           {edited(func(p *Proof) { p.Path, p.Root = append(p.Path, p.Root), tree.Hash{} }), ErrChain},
		"work left out":           {edited(func(p *Proof) { p.Openings[1].Work = nil }), ErrChain},
		"other work opened":       {edited(func(p *Proof) { slices.Reverse(p.Openings[1].Work) }), poet.ErrInvalid},
	} {
		if err := params.Verify(challenge, rounds, c.proof); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzProof(f *testing.F) {
	p := start(params)
	p.add(must.Get(p.Next(f.Context(), held.Kept)))
	good := codec.Encode(p.proof())
	f.Add(good)
	f.Fuzz(func(t *testing.T, raw []byte) {
		if proof, err := codec.Decode[Proof](raw); err == nil && params.Verify(challenge, 1, proof) == nil && !slices.Equal(raw, good) {
			t.Fatal("a second proof verifies")
		}
	})
}
