package delay

import (
	"bytes"
	"context"
	"errors"
	"math/big"

	"filippo.io/bigmod"

	"github.com/storna/storna/internal/plumbing/digest"
)

// ErrInvalid reports an output that does not follow from its input.
var ErrInvalid = errors.New("the delay does not follow from its input")

// maxCheckpoints caps the prover's memory, at 20 MB for a modulus of MinBits.
const maxCheckpoints = 1 << 16

// prime is the challenge ℓ, of 256 bits.
func (f *Function) prime(input [32]byte, output []byte) *big.Int {
	for stream := digest.NewStream("delay-prime", input[:], digest.Uint64(f.steps), output); ; {
		candidate := stream.Next()
		candidate[0] |= 0x80
		candidate[31] |= 1
		if l := new(big.Int).SetBytes(candidate[:]); l.ProbablyPrime(4) {
			return l
		}
	}
}

// Prove is Eval with a witness, x^⌊2^steps/ℓ⌋. That adds about a quarter to the time.
func (f *Function) Prove(ctx context.Context, input [32]byte) (output, witness []byte, err error) {
	return f.prove(ctx, input, maxCheckpoints)
}

// prove writes the quotient in digits of some width, and makes one pass over
// the checkpoints for each digit between two of them.
func (f *Function) prove(ctx context.Context, input [32]byte, most uint64) (output, witness []byte, err error) {
	width := uint64(1)
	for 16<<width < min(f.steps/width, most) {
		width++
	}
	passes := (f.steps + width*most - 1) / (width * most)
	var checkpoints []*bigmod.Nat
	x := f.nat(f.hash(input))
	for done := uint64(0); done < f.steps; done += width * passes {
		checkpoints = append(checkpoints, x)
		if x, err = f.square(ctx, x, min(width*passes, f.steps-done)); err != nil {
			return nil, nil, err
		}
	}
	output = f.encodeNat(x)
	l, power := f.prime(input, output), f.nat(big.NewInt(1))
	for pass := passes; pass > 0; pass-- {
		if power, err = f.square(ctx, power, width); err != nil {
			return nil, nil, err
		}
		power.Mul(f.pass(checkpoints, l, width, width*passes, width*pass), f.modulus)
	}
	return output, f.encodeNat(power), nil
}

// pass returns the product of each checkpoint i to the power of the quotient's digit that ends at bit i·stride + end.
func (f *Function) pass(checkpoints []*bigmod.Nat, l *big.Int, width, stride, end uint64) *bigmod.Nat {
	product := f.nat(big.NewInt(1))
	if end > f.steps {
		return product
	}
	buckets, top := make([]*bigmod.Nat, 1<<width), (f.steps-end)/stride
	remainder, step := powerOfTwo(f.steps-end-top*stride, l), powerOfTwo(stride, l)
	var digit, wide, spare big.Int
	for i := int(top); i >= 0; i-- {
		digit.QuoRem(wide.Lsh(remainder, uint(width)), l, &spare)
		bucket := &buckets[digit.Uint64()]
		if *bucket == nil {
			*bucket = f.nat(big.NewInt(1))
		}
		(*bucket).Mul(checkpoints[i], f.modulus)
		spare.QuoRem(wide.Mul(remainder, step), l, remainder)
	}
	running := f.nat(big.NewInt(1))
	for digit := len(buckets) - 1; digit > 0; digit-- {
		if buckets[digit] != nil {
			running.Mul(buckets[digit], f.modulus)
		}
		product.Mul(running, f.modulus)
	}
	return product
}

func powerOfTwo(exponent uint64, modulus *big.Int) *big.Int {
	return new(big.Int).Exp(big.NewInt(2), new(big.Int).SetUint64(exponent), modulus)
}

// Verify checks what Prove returned, with two short exponentiations.
func (f *Function) Verify(input [32]byte, output, witness []byte) error {
	// A witness of 0 would vouch for an output of 0.
	w := new(big.Int).SetBytes(witness)
	if w.Sign() == 0 || w.Cmp(f.n) >= 0 || !bytes.Equal(f.encode(w), witness) {
		return ErrInvalid
	}
	l, x := f.prime(input, output), f.hash(input)
	w.Exp(w, l, f.n).Mul(w, x.Exp(x, powerOfTwo(f.steps, l), f.n))
	if !bytes.Equal(f.encode(w.Mod(w, f.n)), output) {
		return ErrInvalid
	}
	return nil
}
