package snapshot

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/restic/chunker"

	"github.com/storna/storna/internal/volume/stripe"
)

const (
	minBlob    = 256 << 10
	cutBits    = 18
	cutWindow  = 64       // the bytes that the chunker's fingerprint covers
	cutPortion = 16 << 10 // what the chunker is given at a time
)

// A cutter finds where blobs end.
type cutter struct {
	key        stripe.Key
	polynomial chunker.Pol
	chunker    *chunker.Chunker
	input      portions
	scratch    []byte
}

// next returns the length of the first blob in data, which holds MaxBlob bytes or all that are left.
func (c *cutter) next(data []byte) (int, error) {
	if len(data) <= minBlob {
		return len(data), nil
	}
	if c.chunker == nil {
		polynomial, err := chunker.DerivePolynomial(rand.NewChaCha8(c.key.Derive("cut-contents", nil)))
		if err != nil {
			return 0, fmt.Errorf("choosing where to cut files: %w", err)
		}
		c.polynomial, c.chunker, c.scratch = polynomial, chunker.New(nil, polynomial), make([]byte, MaxBlob)
	}
	// The chunker copies all that it reads, twice, so it sees only the bytes that can decide a cut.
	const skipped = minBlob - cutWindow
	c.input.rest = data[skipped:min(len(data), MaxBlob)]
	c.chunker.ResetWithBoundaries(&c.input, c.polynomial, cutWindow, MaxBlob-skipped)
	c.chunker.SetAverageBits(cutBits)
	chunk, err := c.chunker.Next(c.scratch)
	return skipped + int(chunk.Length), err
}

// portions keeps the chunker from filling its large buffer with bytes that lie past the cut.
type portions struct{ rest []byte }

func (p *portions) Read(into []byte) (int, error) {
	if len(p.rest) == 0 {
		return 0, io.EOF
	}
	n := copy(into, p.rest[:min(len(p.rest), cutPortion)])
	p.rest = p.rest[n:]
	// The chunker takes this for a short read, and comes back for more.
	return n, io.ErrUnexpectedEOF
}

var zeros [32 << 10]byte

func allZero(data []byte) bool {
	for len(data) > 0 {
		n := min(len(data), len(zeros))
		if !bytes.Equal(data[:n], zeros[:n]) {
			return false
		}
		data = data[n:]
	}
	return true
}
