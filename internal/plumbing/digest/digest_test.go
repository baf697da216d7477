package digest

import (
	"crypto/sha256"
	"slices"
	"testing"
)

func TestSumLayout(t *testing.T) {
	want := sha256.Sum256([]byte("stornad/1/seed\x00ab\x00\x00\x00\x00\x00\x00\x01\x02"))
	if got := Sum("seed", []byte("ab"), Uint64(258)); got != want {
		t.Fatalf("Sum = %x, want %x", got, want)
	}
}

func TestBelowIsUniformNearTheWordSize(t *testing.T) {
	// With n = 3·2^62, reducing without rejection puts half the draws in the first third.
	const n, draws = 3 << 62, 6000
	stream, low := NewStream("test"), 0
	for range draws {
		if stream.Below(n) < n/3 {
			low++
		}
	}
	if low < 1800 || low > 2200 {
		t.Fatalf("%d of %d draws fell in the first third", low, draws)
	}
}

func TestDistinct(t *testing.T) {
	for _, n := range []uint64{0, 1, 63, 64, 65, 1 << 40} {
		got := NewStream("test").Distinct(64, n)
		if uint64(len(slices.Compact(slices.Clone(got)))) != min(n, 64) || !slices.IsSorted(got) {
			t.Errorf("n=%d: %v", n, got)
		}
		if len(got) > 0 && got[len(got)-1] >= n {
			t.Errorf("n=%d: drew %d", n, got[len(got)-1])
		}
	}
}
