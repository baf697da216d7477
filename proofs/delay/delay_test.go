package delay

import (
	"bytes"
	"context"
	"math/big"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
)

var trapdoor = sync.OnceValue(func() Trapdoor { return must.Get(NewTrapdoor()) })

func TestEveryWayGivesTheSameOutput(t *testing.T) {
	for _, steps := range []uint64{1, 2, 63, 64, 255, 256, 257, 300, 1000, 4099} {
		f, input := must.Get(New(trapdoor().Modulus(), steps)), [32]byte{byte(steps)}
		want := f.encode(new(big.Int).Exp(f.hash(input), new(big.Int).Lsh(big.NewInt(1), uint(steps)), f.n))
		if !bytes.Equal(must.Get(f.Eval(t.Context(), input)), want) || !bytes.Equal(trapdoor().Eval(f, input), want) {
			t.Errorf("%d steps give another output", steps)
		}
		for _, checkpoints := range []uint64{1, 7, 100, maxCheckpoints} {
			output, witness, err := f.prove(t.Context(), input, checkpoints)
			if err != nil || !bytes.Equal(output, want) || f.Verify(input, output, witness) != nil {
				t.Errorf("%d steps with %d checkpoints do not verify (%v)", steps, checkpoints, err)
			}
		}
	}
}

func TestFalseDelaysAreRefused(t *testing.T) {
	f, input := must.Get(New(trapdoor().Modulus(), 1000)), [32]byte{1}
	output, witness, _ := f.Prove(t.Context(), input)
	short, shortWitness, _ := must.Get(New(trapdoor().Modulus(), 999)).Prove(t.Context(), input)
	other, otherWitness, _ := f.Prove(t.Context(), [32]byte{2})
	negated := func(x []byte) []byte { return new(big.Int).Sub(f.n, new(big.Int).SetBytes(x)).Bytes() }
	zero := make([]byte, len(output))
	for name, pair := range map[string][2][]byte{
		"a step short": {short, shortWitness}, "another input": {other, otherWitness}, "zeros": {zero, zero}, "nothing": {nil, nil},
		"the output's sign": {negated(output), witness}, "the witness's sign": {output, negated(witness)},
		"a huge witness": {output, slices.Concat(witness, witness, witness)},
	} {
		if f.Verify(input, pair[0], pair[1]) == nil {
			t.Errorf("%s: it passed", name)
		}
	}
}

func TestBounds(t *testing.T) {
	odd := func(size int) []byte { return bytes.Repeat([]byte{0xff}, size) }
	for i, c := range []struct {
		modulus []byte
		steps   uint64
	}{{append([]byte{0x7f}, odd(255)...), 1}, {odd(1025), 1}, {append(odd(255), 0), 1}, {odd(256), 0}, {odd(256), MaxSteps + 1}} {
		if _, err := New(c.modulus, c.steps); err == nil {
			t.Errorf("case %d was accepted", i)
		}
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, _, err := must.Get(New(odd(256), MaxSteps)).Prove(ended, [32]byte{}); err == nil {
		t.Error("an endless delay outlived its context")
	}
}

func BenchmarkSquaring(b *testing.B) {
	const steps = 2_000_000
	f := must.Get(New(trapdoor().Modulus(), steps))
	rate := func(run func()) float64 {
		began := time.Now()
		run()
		return steps / time.Since(began).Seconds() / 1e6
	}
	b.ReportMetric(rate(func() { must.Get(f.Eval(b.Context(), [32]byte{})) }), "M/s")
	b.ReportMetric(rate(func() { _, _, _ = f.Prove(b.Context(), [32]byte{}) }), "with-witness-M/s")
	b.ReportMetric(rate(func() { new(big.Int).Exp(f.hash([32]byte{}), new(big.Int).Lsh(big.NewInt(1), steps), f.n) }), "math/big-M/s")
}
