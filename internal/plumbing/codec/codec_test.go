package codec

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
	"testing"
)

type sample struct {
	_     struct{} `cbor:",toarray"`
	Small uint8
	Flag  bool
	Fixed [2]byte
	Text  string
	List  []uint64
}

var malformed = map[string]string{
	"empty":            "",
	"long integer":     "851801f5420102616180",
	"long 2-byte form": "8501f54201026161811900ff",
	"overflow":         "85190100f5420102616180",
	"null":             "8501f54201026161f6",
	"null as bool":     "8501f6420102616180",
	"short fixed":      "8501f54101616180",
	"missing field":    "8401f54201026161",
	"indefinite":       "8501f542010261619fff",
	"bad UTF-8":        "8501f542010261ff80",
	"trailing byte":    "8501f542010261618000",
	"huge array":       "8501f542010261619b7fffffffffffffff",
	"huge string":      "8501f54201027b7fffffffffffffff",
	"cut header":       "8519",
}

func TestOnlyTheOneEncodingDecodes(t *testing.T) {
	good := Encode(sample{Small: 1, Flag: true, Fixed: [2]byte{1, 2}, Text: "a"})
	if _, err := Decode[sample](good); err != nil || hex.EncodeToString(good) != "8501f5420102616180" {
		t.Fatalf("%x: %v", good, err)
	}
	for name, text := range malformed {
		data, _ := hex.DecodeString(text)
		if _, err := Decode[sample](data); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestFile(t *testing.T) {
	format := File[uint64]{Kind: "thing", Version: 1}
	data := format.Encode(7)
	if value, err := format.Decode(data); value != 7 || err != nil {
		t.Fatal(value, err)
	}
	for i := range data {
		altered := slices.Clone(data)
		altered[i] ^= 2
		for _, bad := range [][]byte{altered, data[:i]} {
			if _, err := format.Decode(bad); !errors.Is(err, ErrMalformed) {
				t.Fatalf("byte %d: %v", i, err)
			}
		}
	}
	if _, err := format.Decode(File[uint64]{Kind: "thing", Version: 2}.Encode(7)); !errors.Is(err, ErrNewer) {
		t.Fatalf("a newer file: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(Encode(sample{List: []uint64{23, 24, 255, 256, 65536, 1 << 32}}))
	for _, text := range malformed {
		data, _ := hex.DecodeString(text)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if value, err := Decode[sample](data); err == nil && !bytes.Equal(Encode(value), data) {
			t.Fatalf("%x decodes, but encodes as %x", data, Encode(value))
		}
	})
}

func TestEmptyRecordsCannotBuyMemory(t *testing.T) {
	if _, err := Decode[[][]byte](Encode(make([][]byte, 100_000))); !errors.Is(err, ErrMalformed) {
		t.Fatal(err)
	}
}
