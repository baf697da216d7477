package stripe

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func seal(t *testing.T, code *Code, data []byte) (*Stripe, [][]byte) {
	s := Stripe{Length: uint32(len(data)), Sum: sumOf([][]byte{data})}
	s.Offsets = make([]uint32, code.Columns())
	chunks := code.Split(&s, data[:len(data)/3], nil, data[len(data)/3:])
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
