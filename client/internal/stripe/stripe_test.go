package stripe

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"
)

const capacity = 131056

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// repack returns the stripes of data and the bytes in those that are new.
func repack(t *testing.T, data []byte, known []Stripe) (stripes []Stripe, fresh int) {
	t.Helper()
	var joined []byte
	err := Pack(iotest.HalfReader(bytes.NewReader(data)), capacity, known, func(piece []byte, match *Stripe) error {
		s := Describe(piece)
		if s.Sum, s.Run = sha256.Sum256(piece), NewRun(); match == nil {
			fresh += len(piece)
		} else if s.Sum != match.Sum {
			t.Fatal("matched a stripe with other bytes")
		} else {
			s = *match
		}
		stripes, joined = append(stripes, s), append(joined, piece...)
		return nil
	})
	if err != nil || !bytes.Equal(joined, data) {
		t.Fatalf("the stripes are not the stream (%v)", err)
	}
	for i, s := range stripes {
		if s.Length > capacity || s.Length < capacity/2 && i < len(stripes)-1 {
			t.Fatalf("stripe %d of %d has %d bytes", i, len(stripes), s.Length)
		}
	}
	return stripes, fresh
}

func TestTheCutPolynomialIsIrreducible(t *testing.T) {
	if !cutPolynomial.Irreducible() || cutPolynomial.Deg() != 53 {
		t.Fatal("it is not")
	}
}

func TestAnEditCostsAFewStripes(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	data := noise(1, 30*capacity)
	stripes, _ := repack(t, data, nil)
	total := 0
	for edit := range 150 {
		at := random.IntN(len(data))
		data = slices.Replace(data, at, min(at+random.IntN(2)*random.IntN(300), len(data)), noise(byte(edit), 1+random.IntN(300))...)
		var fresh int
		if stripes, fresh = repack(t, data, stripes); fresh > 4*capacity {
			t.Fatalf("edit %d rewrote %.1f stripes", edit, float64(fresh)/capacity)
		}
		total += fresh
	}
	if total > 150*capacity*3/2 {
		t.Fatalf("an edit rewrote %.2f stripes on average", float64(total)/150/capacity)
	}
}

func TestAnUnchangedStreamMapsToItself(t *testing.T) {
	for name, data := range map[string][]byte{
		"random": noise(2, 5*capacity+7), "zeros": make([]byte, 40*capacity), "periodic": bytes.Repeat([]byte("abc"), capacity), "tiny": {1},
	} {
		before, _ := repack(t, data, nil)
		after, _ := repack(t, data, before)
		if !slices.EqualFunc(before, after, func(a, b Stripe) bool { return a.Run == b.Run }) {
			t.Errorf("%s: the stripes changed", name)
		}
	}
}

func TestACutSourceIsAnError(t *testing.T) {
	source := io.MultiReader(bytes.NewReader([]byte("some")), iotest.ErrReader(io.ErrUnexpectedEOF))
	if err := Pack(source, capacity, nil, func([]byte, *Stripe) error { return nil }); err == nil {
		t.Fatal("half a stream was packed as whole")
	}
}

func seal(t *testing.T, code *Code, data []byte) (*Stripe, [][]byte) {
	s := Describe(data)
	s.Offsets = make([]uint32, code.Columns())
	chunks := code.Split(&s, data[:len(data)/3], nil, data[len(data)/3:])
	s.Sum = code.Sum(&s, chunks)
	if err := code.AddParity(chunks); err != nil {
		t.Fatal(err)
	}
	for column := range chunks {
		chunks[column] = code.Seal(s.Label(column), chunks[column])
	}
	return &s, chunks
}

func TestAnyDataChunksGiveTheStripe(t *testing.T) {
	for _, layout := range [][2]int{{1, 0}, {1, 1}, {2, 1}, {4, 2}, {20, 12}} {
		code, _ := NewCode(Key{1}, layout[0], layout[1])
		for _, size := range []int{1, 4080 * code.Data, 4080*code.Data + 1, code.Capacity() - 1, code.Capacity()} {
			data := noise(3, size)
			s, chunks := seal(t, code, data)
			shards := make([][]byte, code.Columns())
			for column := code.Parity; column < code.Columns(); column++ {
				shards[column], _ = code.Open(s, column, chunks[column])
			}
			if pieces, err := code.Join(s, shards); err != nil || !bytes.Equal(slices.Concat(pieces...), data) {
				t.Errorf("%v, %d bytes: %v", layout, size, err)
			}
		}
	}
}

func TestWrongChunksAreNoticed(t *testing.T) {
	code, _ := NewCode(Key{1}, 1, 1)
	s, chunks := seal(t, code, []byte("contents"))
	if bytes.Equal(chunks[0], chunks[1]) {
		t.Error("two replicas are the same bytes, so nodes could share them")
	}
	if _, err := code.Open(s, 0, chunks[1]); !errors.Is(err, ErrForged) {
		t.Errorf("another column's chunk: %v", err)
	}
	// A holder of the read key can seal other bytes under the label.
	if _, err := code.Open(s, 0, code.Seal(s.Label(0), make([]byte, 3, 32))); !errors.Is(err, ErrForged) {
		t.Errorf("a chunk of another size: %v", err)
	}
	_, forged := seal(t, code, []byte("CONTENTS"))
	shard, _ := code.Open(s, 0, forged[0])
	if _, err := code.Join(s, [][]byte{shard, nil}); !errors.Is(err, ErrMismatch) {
		t.Errorf("a chunk forged with the key: %v", err)
	}
}

// Repair rebuilds chunks under their old labels, so these bytes may never change.
func TestChunkBytesArePinned(t *testing.T) {
	code, _ := NewCode(Key{1}, 4, 2)
	_, chunks := seal(t, code, noise(4, 100_000))
	sum := sha256.Sum256(slices.Concat(chunks...))
	if got := hex.EncodeToString(sum[:]); got != "285d0042f2e74208f0b3220f5a0760244dd75a92405e85dd8a772cb9bc524416" {
		t.Fatal(got)
	}
}
