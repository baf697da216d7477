package root

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/internal/volume/manifest"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

var key = stripe.Key{1}

func sample(format int, data uint8, holders ...ledger.Identity) *Root {
	top := stripe.Stripe{
		Length: 100_000, Run: stripe.Run{3}, Offsets: slices.Repeat([]uint32{math.MaxUint32 - 1}, len(holders)),
		Tags: make([]byte, len(holders)*por.TagSize), Sum: make([]byte, 32),
	}
	r := &Root{Placing: Placing{Data: data, Holders: holders, Term: 9, Top: stripe.Top{Copies: stripe.Copies{top, top}}}, Summary: Summary{Name: "photos", Bytes: 5, Entries: 2, Snapshots: 1}}
	if format == 1 {
		r.Legacy = &manifest.Root{Name: r.Name, Data: data, Bytes: 5, Entries: 2, Levels: 1, Top: manifest.Stripe{Length: top.Length, Run: top.Run, Offsets: top.Offsets}}
	}
	return r
}

func TestARootOfEitherFormatOpensWithItsKey(t *testing.T) {
	for _, format := range []int{1, Format} {
		r := sample(format, 1, ledger.Identity{1}, ledger.Identity{2})
		pointer := r.Seal(Salt{7}, key, 1, 0)
		opened, code, err := Open(pointer, key)
		if err != nil || opened.Format() != format || opened.Summary != r.Summary || opened.Term != 9 || !opened.SameTop(r) || !slices.Equal(opened.Holders, r.Holders) || code.Parity != 1 {
			t.Fatal(opened, err)
		}
		if salt, err := SaltOf(pointer); err != nil || salt != (Salt{7}) {
			t.Error(salt, err)
		}
		if bytes.Equal(pointer, r.Seal(Salt{7}, key, 1, 0)) {
			t.Error("two seals are alike, so the ledger could mix two attempts")
		}
		if _, _, err := Open(pointer, stripe.Key{2}); !errors.Is(err, ErrKey) {
			t.Errorf("another key: %v", err)
		}
		if _, _, err := Open(slices.Concat([]byte{Format + 1}, pointer[1:]), key); !errors.Is(err, codec.ErrNewer) {
			t.Errorf("a newer format: %v", err)
		}
		for i := range pointer {
			altered := slices.Clone(pointer)
			altered[i] ^= 3
			for _, bad := range [][]byte{altered, pointer[:i]} {
				if _, _, err := Open(bad, key); err == nil {
					t.Fatalf("format %d opens when it is changed or cut at byte %d", format, i)
				}
			}
		}
	}
}

func TestTheWidestRootFitsTheLedger(t *testing.T) {
	for columns := 1; columns <= ledger.MaxVolumeDeals; columns++ {
		r := sample(Format, 1, make([]ledger.Identity, columns)...)
		r.Behind, r.Term = r.Holders[1:], math.MaxUint64
		r.Summary = Summary{Name: strings.Repeat("n", 255), Bytes: math.MaxUint64, Entries: math.MaxUint64, Snapshots: math.MaxUint64, Damaged: math.MaxUint64}
		pointer := r.Seal(Salt{}, key, 1, 0)
		opened, _, err := Open(pointer, key)
		if err != nil || len(pointer) > ledger.MaxManifest {
			t.Fatalf("%d columns take %d bytes (%v)", columns, len(pointer), err)
		}
		if len(r.Top.Copies[0].Tags) == 0 || columns <= 16 && len(opened.Top.Copies[0].Tags) == 0 {
			t.Errorf("%d columns lost their tags", columns)
		}
	}
}

func TestTheRepairKeyOpensThePlacingAndNotTheSummary(t *testing.T) {
	r, repair := sample(Format, 1, ledger.Identity{1}), RepairKey(key)
	pointer := r.Seal(Salt{}, key, 1, 0)
	header := pointer[:quorum.PlainSize+nonceSize]
	body, err := unseal[sealed](repair.Derive("root-key", nil), header, pointer[len(header):])
	if err != nil || !bytes.Equal(codec.Encode(body.Placing), codec.Encode(r.Placing)) || bytes.Contains(codec.Encode(body), []byte(r.Name)) {
		t.Fatal(body, err)
	}
	for _, guess := range []stripe.Key{repair, repair.Derive("root-key", nil), repair.Derive("summary-key", nil)} {
		if _, err := unseal[Summary](guess, header, body.Summary); !errors.Is(err, ErrKey) {
			t.Errorf("the summary gave %v", err)
		}
	}
	if _, _, err := Open(pointer, repair); !errors.Is(err, ErrKey) {
		t.Errorf("as a read key it gave %v", err)
	}
}

func TestMalformedRootsAreRefused(t *testing.T) {
	for name, test := range map[string]struct {
		format int
		change func(*Root)
	}{
		"no data":          {2, func(r *Root) { r.Data = 0 }},
		"too few holders":  {2, func(r *Root) { r.Data = 3 }},
		"too many holders": {2, func(r *Root) { r.Holders = make([]ledger.Identity, 33) }},
		"no top":           {2, func(r *Root) { r.Top.Copies = nil }},
		"a long top":       {2, func(r *Root) { r.Top.Copies[0].Length, r.Top.Copies[1].Length = 1<<30, 1<<30 }},
		"no levels":        {1, func(r *Root) { r.Legacy.Levels = 0 }},
		"too many levels":  {1, func(r *Root) { r.Legacy.Levels = manifest.MaxLevels + 1 }},
		"a narrow top":     {1, func(r *Root) { r.Legacy.Top.Offsets = []uint32{0} }},
	} {
		r := sample(test.format, 1, ledger.Identity{1}, ledger.Identity{2})
		test.change(r)
		if _, _, err := Open(r.Seal(Salt{}, key, 1, 0), key); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestARootStatesHowManyNodesItNeeds(t *testing.T) {
	a, b, c := ledger.Identity{1}, ledger.Identity{2}, ledger.Identity{3}
	for _, format := range []int{1, Format} {
		for want, r := range map[quorum.Quorum]*Root{
			{Nodes: 3, Needed: 2}:                     sample(format, 2, a, b, c),
			{Nodes: 1, Needed: 1}:                     sample(format, 1, a, a, a),
			{Nodes: 3, Needed: 3}:                     sample(format, 3, a, b, c, a),
			{Nodes: 3, Needed: 1, Behind: format - 1}: sample(format, 1, a, b, c),
		} {
			if got, _ := quorum.Read(r.Seal(Salt{}, key, 5, want.Behind), 5); got != want {
				t.Errorf("%+v, want %+v", got, want)
			}
		}
	}
}

func TestWhatSurvivesDependsOnWhichNodeIsGone(t *testing.T) {
	a, b := ledger.Identity{1}, ledger.Identity{2}
	if r := sample(Format, 2, a, b, a); r.Survives() != 0 || r.Survives(b) != 0 || r.Survives(a) != -1 {
		t.Error(r.Survives(), r.Survives(b), r.Survives(a))
	}
}

func FuzzOpen(f *testing.F) {
	r := sample(1, 1, ledger.Identity{1})
	r.Legacy.Holders = r.Holders
	f.Add(true, codec.Encode(r.Legacy), []byte{})
	f.Add(false, codec.Encode(r.Placing), codec.Encode(r.Summary))
	f.Fuzz(func(t *testing.T, released bool, plain, summary []byte) {
		header, nonce, outer := append([]byte{1}, make([]byte, quorum.HeaderSize-1)...), make([]byte, nonceSize), key
		if !released {
			header, outer = append(r.Quorum().PlainHeader(Salt{}), nonce...), RepairKey(key)
			plain = slices.Concat([]byte{0x82}, plain, codec.Encode(key.Derive("summary-key", nil).AEAD().Seal(nil, nonce, summary, header)))
		}
		opened, _, err := Open(slices.Concat(header, outer.Derive("root-key", nil).AEAD().Seal(nil, nonce, plain, header)), key)
		if err != nil {
			return
		}
		if again, _, err := Open(opened.Seal(Salt{}, key, 1, 0), key); err != nil || again.Summary != opened.Summary || !again.SameTop(opened) {
			t.Fatal("it seals differently", err)
		}
	})
}
