package audit

import (
	"bytes"
	"compress/flate"
	"errors"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// padded returns a certificate of a tallied tip, with that many random and zero bytes in it.
func padded(random, zeros int) certificate {
	finding := make([]byte, random+zeros)
	_, _ = rand.NewChaCha8([32]byte{}).Read(finding[:random])
	return certificate{Subject: subject{Tip: ledger.Tip{Last: ledger.Header{Volumes: tree.Hash{1}}}}, Openings: []ledger.Openings{{Finding: finding}}}
}

func TestCertificateFilesOfEachVersionAreRead(t *testing.T) {
	current := func(c certificate) []byte { return must.Get(c.encode()) }
	for name, test := range map[string]struct {
		made   certificate
		encode func(certificate) []byte
		line   string
	}{
		"plain":   {padded(10, 0), encodeOld, "stornad certificate 1\n"},
		"dated":   {certificate{Headers: make([]ledger.Openings, 1)}, encodeOld, "stornad certificate 2\n"},
		"tallied": {padded(1000, 1000), current, "stornad certificate 3\n"},
		// No reader would inflate this, so it must be stored.
		"repetitive": {padded(0, 50_000), current, "stornad certificate 3\n"},
	} {
		file, plain := test.encode(test.made), codec.Encode(test.made)
		got, _, err := decodeCertificate(file)
		if err != nil || !bytes.HasPrefix(file, []byte(test.line)) || !bytes.Equal(codec.Encode(got), plain) {
			t.Errorf("%s: %q: %v", name, file[:len(test.line)], err)
		}
		if name == "tallied" && len(file) >= len(plain) {
			t.Errorf("%d bytes were deflated to %d", len(plain), len(file))
		}
	}
}

func TestBrokenDeflatedFiles(t *testing.T) {
	plain := codec.Encode(padded(1000, 0))
	whole := deflate(plain, flate.DefaultCompression)
	var unended bytes.Buffer
	w := must.Get(flate.NewWriter(&unended, flate.DefaultCompression))
	must.Get(w.Write(plain))
	if err := w.Flush(); err != nil {
		t.Fatal(err)
	}
	for name, file := range map[string][]byte{
		"bytes after the stream": deflatedFile.Encode(append(bytes.Clone(whole), 0)),
		"a stream with no end":   deflatedFile.Encode(unended.Bytes()),
		"not deflated":           deflatedFile.Encode(plain),
		"no certificate inside":  deflatedFile.Encode(deflate(plain[1:], flate.DefaultCompression)),
		"a bomb":                 deflatedFile.Encode(deflate(codec.Encode(padded(0, 50_000)), flate.DefaultCompression)),
		"cut":                    deflatedFile.Encode(whole)[:500],
	} {
		_, err := Verify(foundedTale().Genesis, file, foundedTale().Now(), options())
		wantRefusal(t, name, err, ledger.RuleEncoding)
	}
	for _, file := range [][]byte{make([]byte, MaxCertificateBytes+1), codec.File[[]byte]{Kind: "certificate", Version: 4}.Encode(whole)} {
		if _, err := Verify(foundedTale().Genesis, file, foundedTale().Now(), options()); !errors.Is(err, fault.ErrInput) || errors.Is(err, ledger.RuleEncoding) {
			t.Errorf("a file of %d bytes: %v", len(file), err)
		}
	}
}

func TestAFileInflatesToFourTimesItsSizeAndNoFurther(t *testing.T) {
	seen := map[int]bool{}
	for zeros := 0; zeros < 3000 && len(seen) < 2; zeros++ {
		plain := codec.Encode(padded(400, zeros))
		file := deflatedFile.Encode(deflate(plain, flate.DefaultCompression))
		switch over := len(plain) - maxInflation*len(file); {
		case over < -16:
			zeros -= over / 2
		case over == 0, over == 1:
			seen[over] = true
			if _, size, err := decodeCertificate(file); (err == nil) != (over == 0) || err == nil && size != len(plain) {
				t.Errorf("%d over the limit: size %d, %v", over, size, err)
			}
		}
	}
	if len(seen) < 2 {
		t.Fatal("no file fell on each side of the limit")
	}
}

func TestABombIsRefusedBeforeItIsInflated(t *testing.T) {
	const inflated = 16 << 20
	file := deflatedFile.Encode(deflate(make([]byte, inflated), flate.BestSpeed))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, _, err := decodeCertificate(file)
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; err == nil || allocated > inflated/2 {
		t.Errorf("%d bytes allocated: %v", allocated, err)
	}
}

func TestTheLimitOnSizeHoldsForTheFileAndForWhatItInflatesTo(t *testing.T) {
	for name, made := range map[string]certificate{"a larger file": padded(5000, 0), "larger contents": padded(2000, 3000)} {
		file := must.Get(made.encode())
		size := max(len(file), len(codec.Encode(made)))
		for limit, fits := range map[int]bool{size: true, size - 1: false} {
			_, making := made.encodeWithin(limit)
			_, _, reading := decodeWithin(file, limit)
			if (making == nil) != fits || (reading == nil) != fits {
				t.Errorf("%s, %d bytes within %d: %v, and %v", name, size, limit, making, reading)
			}
		}
	}
}
