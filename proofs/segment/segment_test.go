package segment

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"sync"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/por"
)

var (
	tagKey    = por.NewSecretKey([32]byte{1})
	signKey   = NewSecretKey([32]byte{2})
	publicKey = signKey.Public(tagKey.Public())
	powers    = sync.OnceValue(tagKey.Powers)
)

type list []por.Label

func (l list) Count() uint64 { return uint64(len(l)) }

func (l list) At(positions []uint64) (labels []por.Label) {
	for _, position := range positions {
		labels = append(labels, l[position])
	}
	return labels
}

func run(extent byte, count int) (l list) {
	for i := range count {
		l = append(l, por.Label{Extent: por.Extent{extent}, Offset: uint32(100 * i)})
	}
	return l
}

func tableOf(segments ...list) (t Table) {
	for _, labels := range segments {
		t = append(t, of(labels))
	}
	return t
}

// A chunk is its own label.
func readChunk(label por.Label) ([]byte, por.Tag, error) {
	return label.Bytes(), must.Get(tagKey.Tag(label, label.Bytes())), nil
}

// answerFrom answers for a table from these segments, which need not be the table's.
func answerFrom(table Table, seed byte, read por.ReadFunc, held ...list) Statement {
	challenge := Challenge{[32]byte{seed}, table, 6}
	return Statement{publicKey, challenge, must.Get(Prove(powers(), challenge, func(s Segment) (Signed, error) {
		return signKey.Sign(held[slices.Index(table, s)]), nil
	}, read))}
}

func honest(seed byte) Statement {
	held := []list{slices.Concat(run(1, 3), run(2, 1)), run(3, 4)}
	return answerFrom(tableOf(held...), seed, readChunk, held...)
}

func shifted(raw []byte, at int, by bls.G1Affine) []byte {
	point, _ := curve.Decompress([48]byte(raw[at:]))
	return slices.Concat(raw[:at], new(point.Add(&point, &by).Bytes())[:], raw[at+48:])
}

func torsion() bls.G1Affine { return curve.Affine(new(bls.GeneratePointNotInG1(fp.NewElement(7)))) }

func TestCheatingProversFail(t *testing.T) {
	old, current := run(1, 4), slices.Concat(run(1, 3), run(2, 1))
	table := tableOf(current)
	replayed := honest(1)
	replayed.Challenge.Seed[0]++
	// It kept one chunk, and names it in every place with that chunk's own signature.
	lone := answerFrom(table, 1, readChunk, current)
	lone.Proof = must.Get(Prove(powers(), lone.Challenge, func(Segment) (Signed, error) {
		return bytes.Repeat(signKey.Sign(current)[:recordSize], 4), nil
	}, readChunk))
	for name, c := range map[string]struct {
		Statement
		want error
	}{
		"honest":        {honest(1), nil},
		"a stale index": {answerFrom(table, 1, readChunk, old), ErrTuples},
		"one chunk":     {lone, ErrTuples},
		"lost data": {answerFrom(table, 1, func(label por.Label) ([]byte, por.Tag, error) {
			_, tag, err := readChunk(label)
			return []byte("gone"), tag, err
		}, current), por.ErrProof},
	} {
		if err := Verify([]Statement{c.Statement}, 0)[0]; !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if Verify([]Statement{replayed}, 0)[0] == nil {
		t.Error("a replay passed")
	}
}

func TestMalformedAnswersAndKeys(t *testing.T) {
	good := honest(1)
	infinity := append([]byte{0xc0}, make([]byte, 95)...)
	const labelsAt = por.ProofSize + signatureSize
	for name, c := range map[string]struct {
		key, proof []byte
		want       error
	}{
		"no signature":     {publicKey, good.Proof[:labelsAt-1], ErrEncoding},
		"cut":              {publicKey, good.Proof[:len(good.Proof)-1], ErrEncoding},
		"long":             {publicKey, append(slices.Clone(good.Proof), 0), ErrEncoding},
		"unknown extent":   {publicKey, slices.Concat(good.Proof[:labelsAt], []byte{9}, good.Proof[labelsAt+1:]), ErrEncoding},
		"padded number":    {publicKey, slices.Concat(good.Proof[:labelsAt], []byte{0x80, 0}, good.Proof[labelsAt+1:]), ErrEncoding},
		"outside G1":       {publicKey, shifted(good.Proof, por.ProofSize, torsion()), ErrEncoding},
		"other signature":  {publicKey, shifted(good.Proof, por.ProofSize, curve.G1), ErrTuples},
		"another's key":    {NewSecretKey([32]byte{3}).Public(tagKey.Public()), good.Proof, ErrTuples},
		"key at infinity":  {slices.Concat(publicKey[:por.KeySize], infinity), good.Proof, por.ErrKey},
		"tags at infinity": {slices.Concat(infinity, publicKey[96:]), good.Proof, por.ErrKey},
		"short key":        {publicKey[:9], good.Proof, por.ErrKey},
	} {
		if err := Verify([]Statement{{c.key, good.Challenge, c.proof}}, 0)[0]; !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
		if err := CheckKey(c.key); (err != nil) != errors.Is(c.want, por.ErrKey) {
			t.Errorf("%s: the key's check says %v", name, err)
		}
	}
}

func TestABatchBlamesSignaturesThatCancel(t *testing.T) {
	statements := []Statement{honest(0), honest(1), honest(2), honest(3)}
	statements[0].Proof = shifted(statements[0].Proof, por.ProofSize, curve.G1)
	statements[1].Proof = nil
	statements[2].Proof = shifted(statements[2].Proof, por.ProofSize, *new(bls.G1Affine).Neg(&curve.G1))
	for i, err := range Verify(statements, 0) {
		if (err == nil) != (i == 3) {
			t.Errorf("statement %d: %v", i, err)
		}
	}
}

func TestANodeChecksEverySignature(t *testing.T) {
	labels := run(1, 3)
	name, good := of(labels).Label(), signKey.Sign(labels)
	if err := good.Check(publicKey, name); err != nil || !slices.Equal(good.Labels(), labels) {
		t.Fatal(err)
	}
	endless, large := list{{Offset: math.MaxUint32}}, run(1, MaxSize+1)
	for what, err := range map[string]error{
		"another name":  good.Check(publicKey, por.Label{}),
		"a short key":   good.Check(publicKey[1:], name),
		"trailing byte": append(slices.Clone(good), 0).Check(publicKey, name),
		"empty":         Signed{}.Check(publicKey, of(nil).Label()),
		"too large":     signKey.Sign(large).Check(publicKey, of(large).Label()),
		"last offset":   signKey.Sign(endless).Check(publicKey, of(endless).Label()),
		"no point":      slices.Concat(good[:labelSize], make([]byte, 48), good[recordSize:]).Check(publicKey, name),
		"outside G1":    Signed(shifted(good, labelSize, torsion())).Check(publicKey, name),
		"errors cancel": Signed(shifted(shifted(good, labelSize, curve.G1), recordSize+labelSize, *new(bls.G1Affine).Neg(&curve.G1))).Check(publicKey, name),
	} {
		if err == nil {
			t.Errorf("%s: it passed", what)
		}
	}
}

func TestProvingFromADamagedSegmentFails(t *testing.T) {
	labels := run(1, 2)
	for _, damaged := range []Signed{signKey.Sign(labels)[:recordSize], make(Signed, 2*recordSize)} {
		if _, err := Prove(powers(), Challenge{Table: tableOf(labels), Chunks: 2}, func(Segment) (Signed, error) { return damaged, nil }, readChunk); !errors.Is(err, ErrTuples) {
			t.Errorf("%d bytes: %v", len(damaged), err)
		}
	}
}

func TestTablesParse(t *testing.T) {
	table := tableOf(run(1, 1), run(2, MaxSize))
	if parsed, err := ParseTable(table.Bytes()); err != nil || !slices.Equal(parsed, table) || len(table.Bytes()) != 20 {
		t.Fatal(parsed, err)
	}
	for _, raw := range [][]byte{table.Bytes()[1:], append(table.Bytes(), 0), make([]byte, 10), binary.BigEndian.AppendUint16(make([]byte, 8), MaxSize+1)} {
		if _, err := ParseTable(raw); err == nil {
			t.Errorf("%x parsed", raw)
		}
	}
	if table.Lists(slices.Concat(run(3, 1), run(2, MaxSize))) || table.Lists(slices.Concat(run(1, 1), run(2, MaxSize+1))) {
		t.Error("the table lists other labels")
	}
}

func TestSegmentsSplitAndMerge(t *testing.T) {
	for name, c := range map[string]struct {
		before []int
		edit   Edit
		after  []int
		kept   int
	}{
		"the first chunks":              {nil, Edit{Add: 2500}, []int{833, 833, 834}, 0},
		"a change stays in its segment": {[]int{1000, 1000, 1000}, Edit{1500, 1, 1}, []int{1000, 1000, 1000}, 2},
		"a full neighbour: split":       {[]int{1000, 901, 1000}, Edit{5, 0, 1}, []int{500, 501, 901, 1000}, 2},
		"a roomy neighbour: balance":    {[]int{1000, 900, 1000}, Edit{5, 0, 1}, []int{950, 951, 1000}, 1},
		"appended":                      {[]int{1000, 1000}, Edit{2000, 0, 1}, []int{1000, 500, 501}, 1},
		"too small: merge":              {[]int{500, 500, 1000}, Edit{0, 1, 0}, []int{999, 1000}, 1},
		"too small: balance":            {[]int{500, 1000}, Edit{0, 1, 0}, []int{749, 750}, 0},
		"the last merges backwards":     {[]int{1000, 500, 500}, Edit{1999, 1, 0}, []int{1000, 999}, 1},
		"a whole segment goes":          {[]int{600, 700, 800}, Edit{600, 700, 0}, []int{600, 800}, 2},
		"everything goes":               {[]int{600, 700}, Edit{0, 1300, 0}, nil, 0},
	} {
		var segments []list
		for i, size := range c.before {
			segments = append(segments, run(byte(i), size))
		}
		old := tableOf(segments...)
		labels := slices.Replace(slices.Concat(segments...), int(c.edit.At), int(c.edit.At+c.edit.Drop), run(99, int(c.edit.Add))...)
		next := old.Apply([]Edit{c.edit}, labels)
		var sizes []int
		kept := 0
		for _, s := range next {
			if sizes = append(sizes, int(s.Size)); slices.Contains(old, s) {
				kept++
			}
		}
		if !slices.Equal(sizes, c.after) || kept != c.kept || !next.Lists(labels) {
			t.Errorf("%s: sizes %v, of which %d are kept", name, sizes, kept)
		}
	}
}

func FuzzAnswer(f *testing.F) {
	good := honest(1)
	f.Add(good.Proof)
	f.Fuzz(func(t *testing.T, raw []byte) {
		if Verify([]Statement{{good.Key, good.Challenge, raw}}, 1)[0] == nil && !bytes.Equal(raw, good.Proof) {
			t.Fatal("a second answer verifies")
		}
	})
}
