// Package delay is repeated squaring in an RSA group: a function that takes a
// set number of steps in turn, unless one knows the modulus's factors.
//
// With the factors it is the trapdoor delay function of Ateniese et al., "Proof
// of Storage-Time", appendix C. With a witness it is Wesolowski's verifiable
// delay function. Values are taken up to their sign, as that needs.
package delay

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"math/big"
	"math/bits"

	"filippo.io/bigmod"

	"github.com/storna/storna/internal/plumbing/digest"
)

// Bounds on a Function.
const (
	MinBits  = 2048
	MaxBits  = 8192
	MaxSteps = 1 << 50
)

// A Function is a modulus and a number of squarings. It is safe for concurrent use.
type Function struct {
	n       *big.Int
	modulus *bigmod.Modulus
	steps   uint64
}

// New returns the function for a big-endian modulus.
func New(modulus []byte, steps uint64) (*Function, error) {
	n := new(big.Int).SetBytes(modulus)
	if n.BitLen() < MinBits || n.BitLen() > MaxBits || n.Bit(0) == 0 {
		return nil, fmt.Errorf("a modulus must be odd, and have %d to %d bits", MinBits, MaxBits)
	}
	if steps < 1 || steps > MaxSteps {
		return nil, fmt.Errorf("a delay must have 1 to %d steps", uint64(MaxSteps))
	}
	m, err := bigmod.NewModulus(n.Bytes())
	return &Function{n, m, steps}, err
}

func (f *Function) hash(input [32]byte) *big.Int {
	var wide []byte
	for stream := digest.NewStream("delay-input", input[:]); len(wide) < f.modulus.Size()+16; {
		wide = append(wide, new(stream.Next())[:]...)
	}
	x := new(big.Int).SetBytes(wide)
	return x.Mod(x, f.n)
}

// encode returns the smaller of x and -x, at the modulus's length.
func (f *Function) encode(x *big.Int) []byte {
	if negated := new(big.Int).Sub(f.n, x); negated.Cmp(x) < 0 {
		x = negated
	}
	return x.FillBytes(make([]byte, f.modulus.Size()))
}

func (f *Function) nat(x *big.Int) *bigmod.Nat {
	nat, _ := bigmod.NewNat().SetBytes(x.Bytes(), f.modulus) // x is reduced
	return nat
}

func (f *Function) encodeNat(x *bigmod.Nat) []byte {
	return f.encode(new(big.Int).SetBytes(x.Bytes(f.modulus)))
}

// square returns x^(2^count), and leaves x as it is.
func (f *Function) square(ctx context.Context, x *bigmod.Nat, count uint64) (*bigmod.Nat, error) {
	for count > 0 && ctx.Err() == nil {
		run := min(count, bits.UintSize-1)
		x, count = bigmod.NewNat().ExpShortVarTime(x, 1<<run, f.modulus), count-run
	}
	return x, ctx.Err()
}

// Eval takes every step. It fails only if ctx ends.
func (f *Function) Eval(ctx context.Context, input [32]byte) ([]byte, error) {
	y, err := f.square(ctx, f.nat(f.hash(input)), f.steps)
	return f.encodeNat(y), err
}

// A Trapdoor is a modulus with its factors.
type Trapdoor struct{ key *rsa.PrivateKey }

// NewTrapdoor makes a modulus of MinBits.
func NewTrapdoor() (Trapdoor, error) {
	key, err := rsa.GenerateKey(rand.Reader, MinBits)
	return Trapdoor{key}, err
}

// Modulus returns the public half.
func (t Trapdoor) Modulus() []byte { return t.key.N.Bytes() }

// Eval gives what f.Eval would, in a time that does not depend on the steps. f has the trapdoor's modulus.
func (t Trapdoor) Eval(f *Function, input [32]byte) []byte {
	x, p, q := f.hash(input), t.key.Primes[0], t.key.Primes[1]
	modulo := func(prime *big.Int) *big.Int {
		exponent := new(big.Int).Exp(big.NewInt(2), new(big.Int).SetUint64(f.steps), new(big.Int).Sub(prime, big.NewInt(1)))
		return exponent.Exp(x, exponent, prime)
	}
	y, yq := modulo(p), modulo(q)
	y.Sub(y, yq).Mul(y, t.key.Precomputed.Qinv).Mod(y, p)
	return f.encode(y.Mul(y, q).Add(y, yq))
}
