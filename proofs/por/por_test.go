package por

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/poly"
)

var (
	testKey    = NewSecretKey([32]byte{1})
	otherKey   = NewSecretKey([32]byte{2})
	testPowers = sync.OnceValue(testKey.Powers)
)

// held is one extent of tagged chunks.
type held struct {
	chunks [][]byte
	tags   []Tag
}

func hold(t testing.TB, key *SecretKey, sizes ...int) *held {
	h, random := &held{}, rand.NewChaCha8([32]byte{})
	for _, size := range sizes {
		chunk := make([]byte, size)
		_, _ = random.Read(chunk)
		h.add(t, key, chunk)
	}
	return h
}

func (h *held) add(t testing.TB, key *SecretKey, chunk []byte) {
	tag, err := key.Tag(Label{Offset: uint32(len(h.chunks))}, chunk)
	if err != nil {
		t.Fatal(err)
	}
	h.chunks, h.tags = append(h.chunks, chunk), append(h.tags, tag)
}

func (h *held) Count() uint64 { return uint64(len(h.chunks)) }

func (h *held) At(positions []uint64) (labels []Label) {
	for _, position := range positions {
		labels = append(labels, Label{Offset: uint32(position)})
	}
	return labels
}

func (h *held) read(l Label) ([]byte, Tag, error) { return h.chunks[l.Offset], h.tags[l.Offset], nil }

func (h *held) answer(t testing.TB, seed byte) Statement {
	challenge := NewChallenge([32]byte{seed}, h, 64)
	proof, err := Prove(testPowers(), challenge, h.read)
	if err != nil {
		t.Fatal(err)
	}
	return Statement{testKey.Public().Bytes(), challenge, proof}
}

func (h *held) checkTags() error {
	var batch TagBatch
	for i, chunk := range h.chunks {
		if err := batch.Add(Label{Offset: uint32(i)}, chunk, h.tags[i]); err != nil {
			return err
		}
	}
	return batch.Check(testKey.Public(), testPowers())
}

func verifyOne(s Statement) error { return Verify([]Statement{s}, 0)[0] }

// torsion is a curve point outside G1 that every pairing ignores.
func torsion() *bls.G1Affine {
	point := bls.GeneratePointNotInG1(fp.NewElement(7))
	return new(bls.G1Affine).FromJacobian(&point)
}

func shifted(raw []byte, by *bls.G1Affine) []byte {
	point, _ := curve.Decompress([TagSize]byte(raw))
	out := point.Add(&point, by).Bytes()
	return out[:]
}

func TestEverySizeProves(t *testing.T) {
	sizes := []int{1, 30, 31, 32, 62, 63, 4096, ChunkSize - 1, ChunkSize}
	zeros := &held{}
	zeros.add(t, testKey, []byte{0})
	cases := []*held{zeros, hold(t, testKey, sizes...), hold(t, testKey, slices.Repeat([]int{100}, 200)...)}
	for _, size := range sizes {
		cases = append(cases, hold(t, testKey, size))
	}
	for i, h := range cases {
		if err := errors.Join(h.checkTags(), verifyOne(h.answer(t, 1))); err != nil {
			t.Errorf("case %d: %v", i, err)
		}
	}
	for _, size := range []int{0, ChunkSize + 1} {
		if _, err := testKey.Tag(Label{}, make([]byte, size)); err == nil {
			t.Errorf("tagged %d bytes", size)
		}
	}
}

func TestChangedChunksFailBothChecks(t *testing.T) {
	for name, change := range map[string]func(*held){
		"first byte":    func(h *held) { h.chunks[1][0] ^= 1 },
		"sector's end":  func(h *held) { h.chunks[1][30] ^= 0x80 },
		"last byte":     func(h *held) { h.chunks[1][99] ^= 1 },
		"zero appended": func(h *held) { h.chunks[1] = append(h.chunks[1], 0) },
		"swapped":       func(h *held) { slices.Reverse(h.chunks); slices.Reverse(h.tags) },
		"another key":   func(h *held) { h.tags[1], _ = otherKey.Tag(Label{Offset: 1}, h.chunks[1]) },
		"errors cancel": func(h *held) {
			h.tags[0] = Tag(shifted(h.tags[0][:], &curve.G1))
			h.tags[1] = Tag(shifted(h.tags[1][:], new(bls.G1Affine).Neg(&curve.G1)))
		},
	} {
		h := hold(t, testKey, 100, 100, 100)
		change(h)
		if err := h.checkTags(); !errors.Is(err, ErrTag) {
			t.Errorf("%s: tag check returned %v", name, err)
		}
		if err := verifyOne(h.answer(t, 1)); !errors.Is(err, ErrProof) {
			t.Errorf("%s: Verify returned %v", name, err)
		}
	}
}

func TestTagsOutsideTheGroupAreRefused(t *testing.T) {
	h := hold(t, testKey, 100, 100)
	h.tags[0] = Tag(shifted(h.tags[0][:], torsion()))
	if err := h.checkTags(); !errors.Is(err, ErrTag) {
		t.Errorf("a tag with a torsion part: %v", err)
	}
	for _, tag := range []Tag{{0xc0}, {}} {
		if err := new(TagBatch).Add(Label{}, []byte{1}, tag); !errors.Is(err, ErrTag) {
			t.Errorf("tag %x: %v", tag[0], err)
		}
	}
}

func TestProvingNeedsChunksAndTheirTags(t *testing.T) {
	h := hold(t, testKey, 100)
	h.tags[0] = Tag{}
	if _, err := Prove(testPowers(), NewChallenge([32]byte{}, h, 64), h.read); !errors.Is(err, ErrTag) {
		t.Errorf("a tag that is no point: %v", err)
	}
	if _, err := Prove(testPowers(), Challenge{}, h.read); !errors.Is(err, errNoChunks) {
		t.Errorf("no chunks: %v", err)
	}
}

func TestMalformedStatements(t *testing.T) {
	good := hold(t, testKey, 100, 100).answer(t, 1)
	infinity := append([]byte{0xc0}, make([]byte, 95)...)
	patch := func(raw []byte, at int, with []byte) []byte {
		out := slices.Clone(raw)
		copy(out[at:], with)
		return out
	}
	var value fr.Element
	value.SetBytes(good.Proof[48:80])
	unreduced := curve.Integer(&value).Add(curve.Integer(&value), fr.Modulus()).FillBytes(make([]byte, 32))
	for name, c := range map[string]struct {
		key, proof []byte
		want       error
	}{
		"cut proof":         {good.Key, good.Proof[:127], ErrEncoding},
		"trailing byte":     {good.Key, append(slices.Clone(good.Proof), 0), ErrEncoding},
		"σ at infinity":     {good.Key, patch(good.Proof, 0, infinity[:48]), ErrEncoding},
		"φ at infinity":     {good.Key, patch(good.Proof, 80, infinity[:48]), ErrEncoding},
		"σ outside G1":      {good.Key, patch(good.Proof, 0, shifted(good.Proof[:48], torsion())), ErrEncoding},
		"φ outside G1":      {good.Key, patch(good.Proof, 80, shifted(good.Proof[80:], torsion())), ErrEncoding},
		"y not reduced":     {good.Key, patch(good.Proof, 48, unreduced), ErrEncoding},
		"y changed":         {good.Key, patch(good.Proof, 79, []byte{^good.Proof[79]}), ErrProof},
		"v at infinity":     {patch(good.Key, 0, infinity), good.Proof, ErrKey},
		"z at infinity":     {patch(good.Key, 96, infinity), good.Proof, ErrKey},
		"v off the group":   {patch(good.Key, 50, []byte{^good.Key[50]}), good.Proof, ErrKey},
		"long key":          {append(slices.Clone(good.Key), 0), good.Proof, ErrKey},
		"another key":       {otherKey.Public().Bytes(), good.Proof, ErrProof},
		"another challenge": {good.Key, hold(t, testKey, 100, 100).answer(t, 2).Proof, ErrProof},
	} {
		if err := verifyOne(Statement{c.key, good.Challenge, c.proof}); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
	if err := verifyOne(Statement{good.Key, Challenge{}, good.Proof}); !errors.Is(err, errNoChunks) {
		t.Errorf("empty challenge: %v", err)
	}
}

func TestBatchBlamesExactlyTheBadProofs(t *testing.T) {
	h := hold(t, testKey, 100, 100, 100)
	var statements []Statement
	for seed := range byte(9) {
		statements = append(statements, h.answer(t, seed))
	}
	// These two cancel in any batch that does not weight its proofs at random.
	copy(statements[0].Proof, shifted(statements[0].Proof[:48], &curve.G1))
	copy(statements[3].Proof, shifted(statements[3].Proof[:48], new(bls.G1Affine).Neg(&curve.G1)))
	statements[5].Key = otherKey.Public().Bytes()
	statements[7].Proof = nil
	for i, err := range Verify(statements, 0) {
		if bad := slices.Contains([]int{0, 3, 5, 7}, i); bad != (err != nil) {
			t.Errorf("statement %d: %v", i, err)
		}
	}
}

func TestPowers(t *testing.T) {
	check := func(raw []byte) error {
		powers, err := ParsePowers(raw)
		if err != nil {
			return err
		}
		return powers.Check(testKey.Public())
	}
	raw := testPowers().Bytes()
	if err := check(raw); err != nil {
		t.Fatal(err)
	}
	edited := func(edit func([]bls.G1Affine)) []byte {
		points := make([]bls.G1Affine, poly.MaxTerms)
		for i := range points {
			points[i].X.SetBytes(raw[96*i:][:48])
			points[i].Y.SetBytes(raw[96*i+48:][:48])
		}
		edit(points)
		var out []byte
		for _, point := range points {
			x, y := point.X.Bytes(), point.Y.Bytes()
			out = append(append(out, x[:]...), y[:]...)
		}
		return out
	}
	for name, bad := range map[string][]byte{
		"cut":         raw[:len(raw)-1],
		"unreduced":   append(bytes.Repeat([]byte{0xff}, 48), raw[48:]...),
		"another key": otherKey.Powers().Bytes(),
		"last wrong":  edited(func(p []bls.G1Affine) { p[poly.MaxTerms-1] = curve.G1 }),
		"torsion":     edited(func(p []bls.G1Affine) { p[9].Add(&p[9], torsion()) }),
		"all doubled": edited(func(p []bls.G1Affine) {
			for i := range p {
				p[i].Double(&p[i])
			}
		}),
	} {
		if err := check(bad); !errors.Is(err, ErrPowers) {
			t.Errorf("%s: %v", name, err)
		}
	}
	// Read as zeros, these would make the point at infinity, which lies on the curve.
	unreduced, zero := fp.Modulus().Bytes(), make([]byte, 48)
	for _, point := range [][]byte{slices.Concat(unreduced, zero), slices.Concat(zero, unreduced)} {
		if _, err := ParsePowers(slices.Concat(point, raw[96:])); !errors.Is(err, ErrPowers) {
			t.Errorf("an unreduced coordinate: %v", err)
		}
	}
	if _, err := ParsePowers(edited(func(p []bls.G1Affine) { p[5].Y.SetOne() })); !errors.Is(err, ErrPowers) {
		t.Errorf("a point off the curve: %v", err)
	}
}
