package manifest

import (
	"bytes"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/stripe"
)

var code, _ = stripe.NewCode(stripe.Key{}, 1, 0)

func entry(depth uint32, name string, kind Kind, size uint64) Entry {
	e := Entry{Depth: depth, Name: []byte(name), Kind: kind, Size: size}
	if kind == Link {
		e.Target = []byte("/etc")
	}
	return e
}

// encode writes what format 1 did.
func encode(m *Manifest) (data []byte) {
	for _, e := range m.Entries {
		data = append(data, codec.Encode(e)...)
	}
	for _, s := range m.Stripes {
		data = append(data, codec.Encode(Stripe{Length: s.Length, Run: s.Run, Offsets: s.Offsets})...)
	}
	return data
}

func sample() *Manifest {
	return &Manifest{
		Entries: []Entry{
			entry(0, "", Folder, 0), entry(1, "a", File, 5), entry(1, "d", Folder, 0), entry(2, "a", File, 10),
			entry(2, "b", File, 1), entry(1, "l", Link, 0), entry(1, "z", File, 8),
		},
		Stripes: []stripe.Stripe{{Length: 4, Offsets: []uint32{0}}, {Length: 12, Offsets: []uint32{1}}, {Length: 8, Offsets: []uint32{2}}},
	}
}

func TestHostileManifestsAreRefused(t *testing.T) {
	for name, change := range map[string]func(*Manifest){
		"dot dot":           func(m *Manifest) { m.Entries[1].Name = []byte("..") },
		"slash":             func(m *Manifest) { m.Entries[1].Name = []byte("../x") },
		"no name":           func(m *Manifest) { m.Entries[1].Name = nil },
		"through a link":    func(m *Manifest) { m.Entries[6].Depth = 2 },
		"link, then folder": func(m *Manifest) { m.Entries[6].Name = []byte("l") },
		"second root":       func(m *Manifest) { m.Entries[6].Depth = 0 },
		"skipped level":     func(m *Manifest) { m.Entries[3].Depth = 1 << 31 },
		"unknown kind":      func(m *Manifest) { m.Entries[2].Kind = 9 },
		"sizes wrap around": func(m *Manifest) { m.Entries[1].Size, m.Entries[3].Size = 1<<63+5, 1<<63+10 },
		"stripe missing":    func(m *Manifest) { m.Stripes = m.Stripes[1:] },
		"stripe too wide":   func(m *Manifest) { m.Stripes[0].Offsets = []uint32{0, 0} },
		"empty":             func(m *Manifest) { *m = Manifest{} },
	} {
		m := sample()
		if _, err := Decode(encode(m), uint64(len(m.Entries)), code); err != nil {
			t.Fatal(err)
		}
		change(m)
		if _, err := Decode(encode(m), uint64(len(m.Entries)), code); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(sample()), uint64(7))
	f.Add(encode(sample()), uint64(1<<63))
	f.Fuzz(func(t *testing.T, data []byte, entries uint64) {
		m, err := Decode(data, entries, code)
		if err == nil && (!bytes.HasPrefix(data, encode(&Manifest{Entries: m.Entries})) || Size(m.Entries) != Length(m.Stripes)) {
			t.Fatal("it is not what was read")
		}
	})
}
