package dpos

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/poly"
	"github.com/storna/storna/proofs/por"
)

var (
	owner       = Owner{1}
	first       = sync.OnceValue(func() *Tagger { return owner.NewTagger([16]byte{1}) })
	second      = sync.OnceValue(func() *Tagger { return first().Next() })
	chunkPowers = sync.OnceValue(func() *por.Powers { return first().ChunkPowers() })
	firstPowers = sync.OnceValue(func() *por.Powers { return first().AuditPowers() })
)

// A node holds one extent of tagged chunks.
type node struct {
	key    []byte
	powers *por.Powers
	chunks [][]byte
	tags   []por.Tag
	audits []AuditTag
}

func hold(sizes ...int) *node {
	n, random := &node{key: first().Key(), powers: firstPowers()}, rand.NewChaCha8([32]byte{})
	for i, size := range sizes {
		chunk := make([]byte, size)
		_, _ = random.Read(chunk)
		tag, audit, _ := first().Tag(por.Label{Offset: uint32(i)}, chunk)
		n.chunks, n.tags, n.audits = append(n.chunks, chunk), append(n.tags, tag), append(n.audits, audit)
	}
	return n
}

func (n *node) Count() uint64 { return uint64(len(n.chunks)) }

func (n *node) At(positions []uint64) (labels []por.Label) {
	for _, position := range positions {
		labels = append(labels, por.Label{Offset: uint32(position)})
	}
	return labels
}

func (n *node) labels() []por.Label {
	labels, _, _ := Challenge{Index: n, Chunks: len(n.chunks)}.expand()
	return labels
}

func (n *node) revoke() {
	n.key, n.powers, n.audits = second().Key(), second().AuditPowers(), must.Get(second().Retag(first(), n.labels(), n.audits))
}

func (n *node) answer(seed byte) Statement {
	challenge := Challenge{[32]byte{seed}, n, 64}
	return Statement{n.key, challenge, must.Get(Prove(chunkPowers(), n.powers, challenge, func(l por.Label) ([]byte, por.Tag, por.Tag, error) {
		return n.chunks[l.Offset], n.tags[l.Offset], n.audits[l.Offset].Tag, nil
	}))}
}

func want(t *testing.T, name string, s Statement, auditor Auditor, byOwner, byAuditor error) {
	t.Helper()
	if err := owner.Verify([]Statement{s})[0]; !errors.Is(err, byOwner) {
		t.Errorf("%s: the owner says %v, not %v", name, err, byOwner)
	}
	if err := auditor.Verify([]Statement{s})[0]; !errors.Is(err, byAuditor) {
		t.Errorf("%s: the auditor says %v, not %v", name, err, byAuditor)
	}
}

func edited(s Statement, edit func(*proof)) Statement {
	p, _ := parseProof(s.Proof)
	edit(&p)
	s.Proof = p.bytes()
	return s
}

func TestHonestAnswersPassInEveryEpoch(t *testing.T) {
	n := hold(1, 31, 32, 4096, por.ChunkSize)
	want(t, "first epoch", n.answer(1), first().Auditor(), nil, nil)
	n.revoke()
	want(t, "second epoch", n.answer(1), second().Auditor(), nil, nil)
	want(t, "the revoked auditor", n.answer(1), first().Auditor(), nil, ErrForeign)
	if _, audit, _ := must.Get(owner.Tagger(n.key)).Tag(por.Label{Offset: 3}, n.chunks[3]); audit != n.audits[3] {
		t.Error("a rewritten tag differs from one made from the data")
	}
	if _, _, err := first().Tag(por.Label{}, nil); err == nil {
		t.Error("an empty chunk was tagged")
	}
	if _, _, err := first().Tag(por.Label{}, make([]byte, por.ChunkSize+1)); err == nil {
		t.Error("too long a chunk was tagged")
	}
	if _, err := Prove(chunkPowers(), n.powers, Challenge{Index: &node{}}, nil); !errors.Is(err, errNoChunks) {
		t.Errorf("proving no chunks: %v", err)
	}
}

func TestLostDataAndReplaysFail(t *testing.T) {
	n := hold(100, 100, 100)
	replayed := n.answer(1)
	replayed.Challenge.Seed[0]++
	want(t, "a replay", replayed, first().Auditor(), por.ErrProof, por.ErrProof)
	n.chunks[1][99] ^= 1
	want(t, "a flipped bit", n.answer(1), first().Auditor(), por.ErrProof, por.ErrProof)
}

func TestEveryPartOfAProofIsChecked(t *testing.T) {
	good, one := hold(100, 100).answer(1), fr.One()
	torsion := bls.GeneratePointNotInG1(fp.NewElement(7))
	for i, byOwner := range []error{por.ErrProof, por.ErrProof, nil} {
		want(t, "a scalar", edited(good, func(p *proof) { p.scalars()[i].Add(p.scalars()[i], &one) }), first().Auditor(), byOwner, por.ErrProof)
	}
	for i, byOwner := range []error{por.ErrProof, nil, nil} {
		for by, errs := range map[bls.G1Affine][2]error{curve.G1: {byOwner, por.ErrProof}, curve.Affine(&torsion): {por.ErrEncoding, por.ErrEncoding}} {
			want(t, "a point", edited(good, func(p *proof) { p.points()[i].Add(p.points()[i], &by) }), first().Auditor(), errs[0], errs[1])
		}
	}
	for name, raw := range map[string][]byte{
		"cut": good.Proof[1:], "long": append(slices.Clone(good.Proof), 0), "unreduced": slices.Concat(bytes.Repeat([]byte{0xff}, 32), good.Proof[32:]),
	} {
		want(t, name, Statement{good.Key, good.Challenge, raw}, first().Auditor(), por.ErrEncoding, por.ErrEncoding)
	}
	want(t, "no chunks", Statement{good.Key, Challenge{Index: &node{}}, good.Proof}, first().Auditor(), errNoChunks, errNoChunks)
	want(t, "a cut key", Statement{good.Key[:ChunkKeySize], good.Challenge, good.Proof}, first().Auditor(), ErrForeign, ErrForeign)
	infinite := slices.Concat(good.Key[:nameSize], []byte{0xc0}, make([]byte, 95), good.Key[ChunkKeySize:])
	want(t, "α at infinity", Statement{infinite, good.Challenge, good.Proof}, first().Auditor(), ErrForeign, ErrKey)
}

func TestABatchBlamesProofsThatCancel(t *testing.T) {
	n, one := hold(100, 100), fr.One()
	statements := []Statement{
		edited(n.answer(0), func(p *proof) { p.sigma.Add(&p.sigma, &one) }), n.answer(1),
		edited(n.answer(2), func(p *proof) { p.sigma.Sub(&p.sigma, &one) }), n.answer(3),
	}
	for _, verifier := range []Verifier{owner, first().Auditor()} {
		for i, err := range verifier.Verify(statements) {
			if (err == nil) != (i%2 == 1) {
				t.Errorf("%T, statement %d: %v", verifier, i, err)
			}
		}
	}
}

// collude answers with one chunk and the tags. From a leaked key it takes each
// chunk's ⟨ρβ − γα, F⟩, and puts in its place the multiple of chunk 0 that has the same.
func (n *node) collude(leaked Auditor, old []AuditTag) Statement {
	functional := func(i int) fr.Element {
		var t, sigma fr.Element
		t.SetBytes(old[i].Tag[:32])
		sigma.SetBytes(n.tags[i][:32])
		return minus(minus(t, leaked.mask(por.Label{Offset: uint32(i)})), times(leaked.gamma(), sigma))
	}
	s := n.answer(1)
	_, weights, point := s.Challenge.expand()
	var scale fr.Element
	for i := range weights {
		scale.Add(&scale, new(times(weights[i], functional(i))))
	}
	var fake poly.Blend
	_ = fake.Add(n.chunks[0], scale.Div(&scale, new(functional(0))))
	return edited(s, func(p *proof) { // σ̄ and t̄ stay, since they come from the tags alone
		g, h := (*poly.Basis)(chunkPowers()), (*poly.Basis)(n.powers)
		p.atAlpha, p.beta = curve.Affine(g.Commit(fake.Terms, 1)), curve.Affine(h.Commit(fake.Terms, 1))
		value, quotient := fake.Open(&point)
		p.value, p.quotient = value, curve.Affine(g.Commit(quotient, 1))
	})
}

func TestALeakedKeyFoolsNeitherTheOwnerNorTheNextAuditor(t *testing.T) {
	n := hold(100, 100, 100, 100)
	old := n.audits
	want(t, "while the key is in force", n.collude(first().Auditor(), old), first().Auditor(), por.ErrProof, nil)
	n.revoke()
	want(t, "once it is revoked", n.collude(first().Auditor(), old), second().Auditor(), por.ErrProof, por.ErrProof)

	// With λ kept, the rotation is the paper's, and the same forgery passes.
	scaled := *second()
	scaled.lambda = first().lambda
	n.powers, n.audits = scaled.AuditPowers(), must.Get(scaled.Retag(first(), n.labels(), old))
	want(t, "after the paper's rotation", n.collude(first().Auditor(), old), second().Auditor(), por.ErrProof, nil)
}

func TestRevokedTagsDoNotAnswerTheNextAuditor(t *testing.T) {
	n := hold(100, 100)
	n.key = second().Key()
	want(t, "old tags and powers", n.answer(1), second().Auditor(), nil, por.ErrProof)
}

func TestRetagRefusesAlteredTags(t *testing.T) {
	for name, alter := range map[string]func(*node){
		"t":           func(n *node) { n.audits[1].Tag[31] ^= 1 },
		"seal":        func(n *node) { n.audits[1].Tag[47] ^= 1 },
		"spare":       func(n *node) { n.audits[1].Spare[31] ^= 1 },
		"swapped":     func(n *node) { slices.Reverse(n.audits) },
		"one short":   func(n *node) { n.audits = n.audits[:1] },
		"other epoch": func(n *node) { _, n.audits[1], _ = second().Tag(por.Label{Offset: 1}, n.chunks[1]) },
	} {
		n := hold(100, 100)
		alter(n)
		if _, err := second().Retag(first(), n.labels(), n.audits); !errors.Is(err, ErrAltered) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestKeysAndPowers(t *testing.T) {
	key := first().Key()
	if err := errors.Join(CheckKey(key), CheckChunkPowers(key[:ChunkKeySize], chunkPowers()), CheckAuditPowers(key, firstPowers())); err != nil {
		t.Fatal(err)
	}
	_, foreign := Owner{2}.Tagger(key)
	for i, c := range [][2]error{
		{CheckChunkPowers(key[:ChunkKeySize], firstPowers()), por.ErrPowers}, {CheckAuditPowers(second().Key(), firstPowers()), por.ErrPowers},
		{CheckChunkPowers(key, chunkPowers()), ErrKey}, {CheckAuditPowers(key[1:], firstPowers()), ErrKey}, {CheckKey(make([]byte, KeySize)), ErrKey},
		{foreign, ErrForeign},
	} {
		if !errors.Is(c[0], c[1]) {
			t.Errorf("case %d: %v", i, c[0])
		}
	}
	if !bytes.HasPrefix(second().Key(), binary.BigEndian.AppendUint32(key[:ChunkKeySize], 1)) {
		t.Error("the second epoch has another chunk key, or is not number 1")
	}
}

func FuzzProof(f *testing.F) {
	f.Add(hold(40).answer(1).Proof)
	f.Fuzz(func(t *testing.T, raw []byte) {
		if p, ok := parseProof(raw); ok && !bytes.Equal(p.bytes(), raw) {
			t.Fatal("the proof encodes differently")
		}
	})
}

// BenchmarkTag takes turns with the default scheme, on one core.
func BenchmarkTag(b *testing.B) {
	chunks, public := hold(slices.Repeat([]int{por.ChunkSize}, 64)...).chunks, por.NewSecretKey([32]byte{})
	var own, baseline time.Duration
	for b.Loop() {
		began := time.Now()
		for i, chunk := range chunks {
			_, _, _ = first().Tag(por.Label{Offset: uint32(i)}, chunk)
		}
		own, began = own+time.Since(began), time.Now()
		for i, chunk := range chunks {
			_, _ = public.Tag(por.Label{Offset: uint32(i)}, chunk)
		}
		baseline += time.Since(began)
	}
	megabytes := float64(b.N*len(chunks)) * por.ChunkSize / 1e6
	b.ReportMetric(megabytes/own.Seconds(), "MB/s")
	b.ReportMetric(megabytes/baseline.Seconds(), "default-MB/s")
	b.ReportMetric(baseline.Seconds()/own.Seconds(), "x")
}

func BenchmarkProof(b *testing.B) {
	n := hold(slices.Repeat([]int{por.ChunkSize}, 64)...)
	b.Run("prove", func(b *testing.B) {
		for b.Loop() {
			n.answer(1)
		}
	})
	statements := slices.Repeat([]Statement{n.answer(1)}, 150)
	for name, verifier := range map[string]Verifier{"owner-150": owner, "auditor-150": first().Auditor()} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				must.Get(0, errors.Join(verifier.Verify(statements)...))
			}
		})
	}
}
