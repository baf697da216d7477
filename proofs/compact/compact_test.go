package compact

import (
	"errors"
	"io"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/proofs/delay"
)

func holding(contents string) File {
	return func(out io.Writer) error {
		_, err := io.WriteString(out, contents)
		return err
	}
}

func TestOnlyAnHonestProverPasses(t *testing.T) {
	const delays = 3
	trapdoor, seed := must.Get(delay.NewTrapdoor()), [32]byte{1}
	f, hasty := must.Get(delay.New(trapdoor.Modulus(), 600)), must.Get(delay.New(trapdoor.Modulus(), 599))
	tag := must.Get(Prepare(trapdoor, f, seed, delays, holding("kept")))
	// prove is honest but for one round.
	prove := func(seed [32]byte, odd int, oddDelay *delay.Function, contents string) Proof {
		var rounds []Round
		for i, challenge := 0, seed; i <= delays; i++ {
			r := must.Get(Run(t.Context(), f, challenge, i == delays, holding("kept")))
			if i == odd {
				r = must.Get(Run(t.Context(), oddDelay, challenge, i == delays, holding(contents)))
			}
			rounds, challenge = append(rounds, r), r.Next
		}
		return Prove(seed, rounds)
	}
	if err := tag.Verify(prove(seed, 0, f, "kept")); err != nil {
		t.Fatal(err)
	}
	if last := must.Get(Run(t.Context(), f, seed, true, holding("kept"))); last.Next != [32]byte{} {
		t.Error("the last round has a delay")
	}
	if _, err := Run(t.Context(), f, seed, false, func(io.Writer) error { return io.ErrClosedPipe }); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("a file that cannot be read: %v", err)
	}
	for name, proof := range map[string]Proof{
		"lost data in the middle": prove(seed, 1, f, "lost"),
		"lost data at the end":    prove(seed, delays, f, "lost"),
		"skipped a step":          prove(seed, delays-1, hasty, "kept"),
		"replayed":                prove([32]byte{2}, 0, f, "kept"),
	} {
		if err := tag.Verify(proof); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
