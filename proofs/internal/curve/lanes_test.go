package curve

import (
	"bytes"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/internal/lanes"
)

// hashes returns points of the curve outside G1.
func hashes(count int) []bls.G1Affine {
	var messages []*bytes.Buffer
	for i := range count {
		messages = append(messages, bytes.NewBufferString(fmt.Sprint(i)))
	}
	return Hash("domain", messages, 1)
}

var orderThree = bls.G1Affine{Y: fp.NewElement(2)}

func TestMultiplierEqualsTheLibrary(t *testing.T) {
	stream, one := digest.NewStream("tag-key", nil), fr.One()
	minusOne := *new(fr.Element).Neg(&one)
	scalars := []fr.Element{{}, one, minusOne, *new(fr.Element).SetBigInt(lambda), *everyByteOne, DrawScalar(stream), DrawScalar(stream)}
	// The generator's cofactor clears to this multiple of it.
	cleared := fr.NewElement(seed + 1)
	points := append([]bls.G1Affine{G1, G1, {}, orderThree}, hashes(13)...)
	for _, scalar := range scalars {
		same := *new(fr.Element).Mul(&cleared, &scalar)
		shifts := slices.Concat([]fr.Element{*new(fr.Element).Neg(&same), same, one, one}, scalars, scalars)
		want := make([]bls.G1Affine, len(points))
		for i := range want {
			want[i].ClearCofactor(&points[i]).ScalarMultiplication(&want[i], Integer(&scalar))
			want[i].Add(&want[i], new(bls.G1Affine).ScalarMultiplicationBase(Integer(&shifts[i])))
		}
		for _, count := range []int{0, 1, 2, 7, 8, 9, 10, 17} {
			if !slices.Equal(NewMultiplier(&scalar).MultiplyAndShift(points[:count], shifts[:count]), want[:count]) {
				t.Errorf("%d multiples of %v differ", count, &scalar)
			}
		}
	}
}

// The portable path repairs a lane that fails, and so would hide lanes that always do.
func TestOrdinaryPointsStayInTheirLanes(t *testing.T) {
	if !lanes.Available {
		t.Skip("this processor or build has no lanes")
	}
	scalar := DrawScalar(digest.NewStream("tag-key", nil))
	sums := addGeneratorMultiples(NewMultiplier(&scalar).multiply(hashes(lanes.Width)), []fr.Element{scalar})
	image := *sums
	image.X.Mul(&image.X, new(lanes.Elements).Fill(omega))
	images := timesSeed(timesSeed(&image)).Negate().Split()
	for lane, sum := range sums.Split() {
		if sum.Z.IsZero() || !sum.Equal(&images[lane]) {
			t.Errorf("lane %d holds no finite point that passes the test of G1", lane)
		}
	}
}

func TestOnePointOutsideG1IsFoundAnywhere(t *testing.T) {
	good := hashes(11)
	outside := good[0]
	for i := range good {
		good[i].ClearCofactor(&good[i])
	}
	good[4].SetInfinity()
	torsion := bls.GeneratePointNotInG1(fp.NewElement(7))
	bad := []bls.G1Affine{outside, orderThree, Affine(&torsion), *new(bls.G1Affine).Add(&G1, &orderThree), Affine(torsion.AddMixed(&G1))}
	for _, count := range []int{1, 3, 8, 9, 11} {
		if !AllInG1(good[:count]) {
			t.Errorf("%d points of G1 are refused", count)
		}
		for place := range count {
			for kind, point := range bad {
				if AllInG1(slices.Replace(slices.Clone(good[:count]), place, place+1, point)) {
					t.Errorf("bad point %d passes at %d of %d", kind, place, count)
				}
			}
		}
	}
}

func TestDecompressAllEqualsTheLibrary(t *testing.T) {
	type encoding = [bls.SizeOfG1AffineCompressed]byte
	bodies, random := make([]encoding, 40), rand.NewChaCha8([32]byte{})
	fp.Modulus().FillBytes(bodies[1][:])
	new(big.Int).Sub(fp.Modulus(), big.NewInt(1)).FillBytes(bodies[2][:])
	bodies[3] = encoding(bytes.Repeat([]byte{0xff}, len(bodies[3])))
	for i := 4; i < len(bodies); i++ {
		_, _ = random.Read(bodies[i][:])
	}
	generator, _ := ParseCompressed(G1.Bytes())
	for i, raw := range bodies {
		for flags := range byte(8) {
			raw[0] = raw[0]&0x1f | flags<<5
			want, valid := Decompress(raw)
			// The last two places of ten get no lane.
			batch, place := slices.Repeat([]Compressed{generator}, 10), i%10
			var parsed bool
			batch[place], parsed = ParseCompressed(raw)
			points, ok := DecompressAll(batch)
			if valid != (parsed && ok) || valid && (points[place] != want || points[(place+1)%10] != G1) {
				t.Errorf("%x is read differently", raw)
			}
		}
	}
}
