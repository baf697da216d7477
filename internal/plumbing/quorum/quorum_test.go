package quorum

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestAStatementHoldsForItsVersionAlone(t *testing.T) {
	q := Quorum{Nodes: 6, Needed: 4, Behind: 1}
	header := q.Header([16]byte{7}, 9)
	if read, stated := Read(append(header, "the sealed root"...), 9); !stated || read != q {
		t.Fatal(read, stated)
	}
	if _, stated := Read(header, 10); stated {
		t.Error("it holds for another version")
	}
	for i := range HeaderSize - 3 {
		altered := slices.Clone(header)
		altered[i] ^= 1
		if _, stated := Read(altered, 9); stated {
			t.Errorf("byte %d can change", i)
		}
	}
	if bytes.Equal(header, q.Header([16]byte{7}, 9)) {
		t.Error("two attempts at one version share a nonce")
	}
}

func TestAPlainStatementHoldsForAnyVersion(t *testing.T) {
	q := Quorum{Nodes: 6, Needed: 4, Behind: 1}
	header := q.PlainHeader([16]byte{7})
	if want := slices.Concat([]byte{2, 7}, make([]byte, 15), []byte{6, 4, 1}); !bytes.Equal(header, want) {
		t.Fatalf("%x", header)
	}
	for version := range uint64(3) {
		if read, stated := Read(append(header, "the sealed root"...), version); !stated || read != q {
			t.Error(read, stated)
		}
	}
	if _, stated := Read(header[:PlainSize-1], 1); stated {
		t.Error("part of a header states something")
	}
}

func TestWhatStatesNothing(t *testing.T) {
	pointers := [][]byte{nil, Quorum{Nodes: 1, Needed: 1}.Header([16]byte{}, 1)[:HeaderSize-1]}
	for _, q := range []Quorum{{Nodes: 3}, {Nodes: 3, Needed: 4}, {Nodes: 3, Needed: 2, Behind: 3}, {Nodes: 33, Needed: 2}} {
		pointers = append(pointers, q.Header([16]byte{}, 1), q.PlainHeader([16]byte{}))
	}
	newer := Quorum{Nodes: 3, Needed: 2}.Header([16]byte{}, 1)
	newer[0] = plainFormat + 1
	copy(newer[statementAt:], mask(newer, 1))
	newer[HeaderSize-3], newer[HeaderSize-2] = newer[HeaderSize-3]^3, newer[HeaderSize-2]^2
	pointers = append(pointers, newer)
	random := rand.NewChaCha8([32]byte{})
	for range 100_000 {
		released := make([]byte, HeaderSize)
		_, _ = random.Read(released[1:])
		released[0] = format
		pointers = append(pointers, released)
	}
	for _, pointer := range pointers {
		if q, stated := Read(pointer, 1); stated {
			t.Fatalf("%x states %+v", pointer, q)
		}
	}
}

func TestTheDealsRevisedLongestAgoAreBehind(t *testing.T) {
	for behind, want := range [][]uint64{{9, 2, 9, 5}, {9, 9, 5}, {9, 9}, {9, 9}, {9, 9}, {9, 9}} {
		if got := Whole(Quorum{Behind: behind}, []uint64{9, 2, 9, 5}, func(v uint64) uint64 { return v }); !slices.Equal(got, want) {
			t.Errorf("%d behind: %v", behind, got)
		}
	}
}
