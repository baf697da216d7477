// Package msm computes sums of multiples of G1 points: Pippenger's method with
// every addition in affine coordinates.
//
// An affine addition costs six multiplications if its inversion is shared with
// many others. gnark-crypto shares inversions too, but only among 80 additions,
// and not while it sums the buckets or for small inputs, which is where a proof
// spends its time. The tests hold this package equal to that one.
package msm

import (
	"math/bits"
	"slices"
	"sync"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/parallel"
)

const (
	// passPoints is about how many points one pass sorts into buckets; they should fit the cache.
	passPoints = 4096
	// inversionCost is in affine additions.
	inversionCost = 12
)

// Sum returns the sum of scalars[i]·points[i], on up to workers cores (all, if
// 0). The points need only lie on the curve. It is not constant-time.
func Sum(points []bls.G1Affine, scalars []fr.Element, workers int) *bls.G1Jac {
	width, windows, digits := recode(scalars)
	perWindow := 1 << (width - 1)
	buckets := make([]bls.G1Affine, windows*perWindow)
	perPass := max(1, passPoints/max(len(points), 1))
	parallel.Each((windows+perPass-1)/perPass, workers, func(pass int) {
		first, last := pass*perPass, min(pass*perPass+perPass, windows)
		f := fillers.Get().(*filler)
		defer fillers.Put(f)
		f.fill(buckets[first*perWindow:last*perWindow], perWindow, points, digits[first*len(points):last*len(points)])
	})
	var sum bls.G1Jac
	totals := weigh(buckets, windows, perWindow)
	for window := windows - 1; window >= 0; window-- {
		for range width {
			sum.DoubleAssign()
		}
		sum.AddMixed(&totals[window])
	}
	return &sum
}

// recode writes the scalars in signed digits of the cheapest width, window by window.
func recode(scalars []fr.Element) (width, windows int, digits []int32) {
	limbs, length := make([][fr.Limbs + 1]uint64, len(scalars)), 0
	for i := range scalars {
		*(*[fr.Limbs]uint64)(limbs[i][:]) = scalars[i].Bits()
		for j, limb := range limbs[i] {
			if limb != 0 {
				length = max(length, 64*j+bits.Len64(limb))
			}
		}
	}
	cost := func(width int) int { return (length/width+1)*(len(scalars)+1<<(width-1)) + inversionCost<<(width-1) }
	for width = 2; cost(width+1) < cost(width) || cost(width+2) < cost(width); {
		width++
	}
	windows = length/width + 1
	digits = make([]int32, windows*len(scalars))
	for i := range limbs {
		carry := int32(0)
		for window := range windows {
			limb, shift := window*width/64, window*width%64
			digit := int32((limbs[i][limb]>>shift|limbs[i][limb+1]<<(64-shift))&(1<<width-1)) + carry
			carry = (1<<(width-1) - digit) >> 31 & 1 // a branch here would be mispredicted half the time
			digits[window*len(scalars)+i] = digit - carry<<width
		}
	}
	return width, windows, digits
}

// A filler is the scratch space of one pass.
type filler struct {
	sorted        []bls.G1Affine
	starts, sizes []int32
	adder         adder
}

var fillers = sync.Pool{New: func() any { return new(filler) }}

// fill sets each bucket of some windows to the sum of the points whose digit names it.
func (f *filler) fill(buckets []bls.G1Affine, perWindow int, points []bls.G1Affine, digits []int32) {
	bucketOf := func(i int) int { return i/len(points)*perWindow + int(max(digits[i], -digits[i])) - 1 }
	f.sizes, f.starts = append(f.sizes[:0], make([]int32, len(buckets))...), append(f.starts[:0], make([]int32, len(buckets))...)
	for i, digit := range digits {
		if digit != 0 {
			f.sizes[bucketOf(i)]++
		}
	}
	total := int32(0)
	for b, size := range f.sizes {
		total += size
		f.starts[b] = total
	}
	f.sorted = slices.Grow(f.sorted[:0], int(total))[:total]
	for i, digit := range digits {
		if digit == 0 {
			continue
		}
		b := bucketOf(i)
		f.starts[b]--
		point := &f.sorted[f.starts[b]]
		if *point = points[i%len(points)]; digit < 0 {
			point.Y.Neg(&point.Y)
		}
	}
	// Each round halves every bucket, with one inversion for all of them.
	for more := true; more; f.adder.flush() {
		more = false
		for b, size := range f.sizes {
			run := f.sorted[f.starts[b]:][:size]
			for i := range size / 2 {
				f.adder.add(&run[i], &run[size-1-i])
			}
			f.sizes[b], more = (size+1)/2, more || size > 2
		}
	}
	for b, size := range f.sizes {
		if size > 0 {
			buckets[b] = f.sorted[f.starts[b]]
		}
	}
}

// weigh returns each window's sum of k times its k-th bucket, by running sums that advance in step.
func weigh(buckets []bls.G1Affine, windows, perWindow int) []bls.G1Affine {
	totals, running, before := make([]bls.G1Affine, windows), make([]bls.G1Affine, windows), make([]bls.G1Affine, windows)
	var a adder
	for k := perWindow - 1; k >= -1; k-- {
		copy(before, running)
		for window := range windows {
			if a.add(&totals[window], &before[window]); k >= 0 {
				a.add(&running[window], &buckets[window*perWindow+k])
			}
		}
		a.flush()
	}
	return totals
}
