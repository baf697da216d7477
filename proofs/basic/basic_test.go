package basic

import (
	"errors"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/proofs/delay"
	"github.com/storna/storna/proofs/internal/held"
	"github.com/storna/storna/proofs/por"
)

func TestOnlyAnHonestProverPasses(t *testing.T) {
	const delays = 3
	modulus, seed := must.Get(delay.NewTrapdoor()).Modulus(), [32]byte{1}
	params, hasty := Params{held.File(), must.Get(delay.New(modulus, 600))}, Params{held.File(), must.Get(delay.New(modulus, 599))}
	// prove is honest but for one round.
	prove := func(challenge [32]byte, odd int, p Params, answer por.AnswerFunc) (proof []Round) {
		for i := range delays + 1 {
			r := must.Get(params.Run(t.Context(), challenge, i == delays, held.Kept))
			if i == odd {
				r = must.Get(p.Run(t.Context(), challenge, i == delays, answer))
			}
			proof, challenge = append(proof, r), r.Next()
		}
		return proof
	}
	honest := prove(seed, 0, params, held.Kept)
	// It runs the delays first, on nothing, and fetches the file only at the end.
	var afterwards []Round
	for i, challenge := 0, seed; i <= delays; i++ {
		r := must.Get(params.Run(t.Context(), challenge, i == delays, held.Lost))
		r.Answer = must.Get(held.Kept(params.File.Challenge(challenge)))
		afterwards, challenge = append(afterwards, r), r.Next()
	}
	for name, c := range map[string]struct {
		proof []Round
		want  error
	}{
		"honest":                    {honest, nil},
		"lost data in the middle":   {prove(seed, 1, params, held.Lost), por.ErrProof},
		"lost data at the end":      {prove(seed, delays, params, held.Lost), por.ErrProof},
		"skipped a step":            {prove(seed, delays-1, hasty, held.Kept), delay.ErrInvalid},
		"answered afterwards":       {afterwards, delay.ErrInvalid},
		"replayed":                  {prove([32]byte{2}, 0, params, held.Kept), por.ErrProof},
		"repeated a round":          {slices.Concat(honest[:1], honest[:1], honest[2:]), por.ErrProof},
		"a round short":             {honest[:delays], ErrRounds},
		"more after the last round": {append(slices.Clone(honest[:delays]), Round{Answer: honest[delays].Answer, Output: []byte{1}}), ErrRounds},
	} {
		if err := params.Verify(seed, delays, c.proof); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
