package msm

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/consensys/gnark-crypto/ecc"
	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

func inputs(n, bytes int) ([]bls.G1Affine, []fr.Element) {
	random, raw := rand.NewChaCha8([32]byte{byte(n)}), make([]byte, bytes)
	scalars, logs := make([]fr.Element, n), make([]fr.Element, n)
	for i := range scalars {
		_, _ = random.Read(raw)
		scalars[i].SetBytes(raw)
		logs[i].SetUint64(random.Uint64())
	}
	_, _, g1, _ := bls.Generators()
	return bls.BatchScalarMultiplicationG1(&g1, logs), scalars
}

func reference(points []bls.G1Affine, scalars []fr.Element) *bls.G1Jac {
	sum, _ := new(bls.G1Jac).MultiExp(points, scalars, ecc.MultiExpConfig{NbTasks: 1})
	return sum
}

func TestSumEqualsTheLibrarys(t *testing.T) {
	outside := bls.GeneratePointNotInG1(fp.NewElement(7))
	for name, twist := range map[string]func(i int, points []bls.G1Affine, scalars []fr.Element){
		"random":       func(int, []bls.G1Affine, []fr.Element) {},
		"equal points": func(i int, p []bls.G1Affine, s []fr.Element) { p[i], s[i] = p[0], s[i%2] },
		"opposites":    func(i int, p []bls.G1Affine, s []fr.Element) { p[i].Neg(&p[max(i-1, 0)]); s[i] = s[i/3] },
		"infinities":   func(i int, p []bls.G1Affine, _ []fr.Element) { p[i/2].SetInfinity() },
		"extremes":     func(i int, _ []bls.G1Affine, s []fr.Element) { s[i].SetInt64(int64(i%3 - 1)) },
		"all ones":     func(i int, _ []bls.G1Affine, s []fr.Element) { s[i].SetUint64(1<<(i%65) - 1) },
		"zeros":        func(i int, _ []bls.G1Affine, s []fr.Element) { s[i].SetZero() },
		"outside G1":   func(i int, p []bls.G1Affine, _ []fr.Element) { p[i/2].FromJacobian(&outside) },
	} {
		for _, n := range []int{1, 2, 3, 17, 64, 300, 4230} {
			for _, bytes := range []int{16, 40} {
				if n > 300 && name != "random" {
					continue
				}
				points, scalars := inputs(n, bytes)
				for i := range n {
					twist(i, points, scalars)
				}
				if !Sum(points, scalars, 0).Equal(reference(points, scalars)) {
					t.Errorf("%s: %d points, scalars of %d bytes", name, n, bytes)
				}
			}
		}
	}
}

func BenchmarkSum(b *testing.B) {
	for _, size := range [][2]int{{64, 16}, {4229, 40}} {
		points, scalars := inputs(size[0], size[1])
		b.Run(fmt.Sprint(size[0]), func(b *testing.B) {
			for b.Loop() {
				Sum(points, scalars, 1)
			}
		})
		b.Run(fmt.Sprint(size[0], "-baseline"), func(b *testing.B) {
			for b.Loop() {
				reference(points, scalars)
			}
		})
	}
}
