package stripe

import (
	"bytes"
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/klauspost/reedsolomon"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

const (
	sealSize = 16
	// padTo rounds chunks up, so that their sizes do not tell which share a stripe.
	padTo = 4096
)

var (
	// ErrForged reports a chunk that does not decrypt under its label.
	ErrForged = errors.New("the chunk is not what was stored")
	// ErrMismatch reports chunks that decrypt but are not the stripe's. It takes the volume's key to make such.
	ErrMismatch = errors.New("the stripe is not what was stored")
)

// A Key is a secret from which others derive.
type Key [32]byte

// Derive returns the key for one purpose.
func (k Key) Derive(purpose string, context []byte) Key {
	mac := hmac.New(sha256.New, k[:])
	mac.Write(digest.Prefix(purpose))
	mac.Write(context)
	return Key(mac.Sum(nil))
}

// AEAD returns AES-256-GCM under the key.
func (k Key) AEAD() cipher.AEAD {
	block, _ := aes.NewCipher(k[:]) // the key's size is fixed and valid
	aead, _ := cipher.NewGCM(block)
	return aead
}

// A Code codes and encrypts one volume's stripes. It is safe for concurrent use.
type Code struct {
	Data, Parity int
	key          Key
	coder        reedsolomon.Encoder
}

// CheckLayout reports whether a stripe can have that many data and parity chunks.
func CheckLayout(data, parity int) error {
	if data < 1 || parity < 0 || data > ledger.MaxVolumeDeals-parity {
		return fmt.Errorf("a stripe needs at least 1 data chunk, and at most %d with parity", ledger.MaxVolumeDeals)
	}
	return nil
}

// NewCode returns the code for a volume's repair key.
func NewCode(key Key, data, parity int) (*Code, error) {
	if err := CheckLayout(data, parity); err != nil {
		return nil, err
	}
	// The format pins the library's default, a Vandermonde matrix over GF(2^8). Stripes are coded in parallel already.
	coder, err := reedsolomon.New(data, parity, reedsolomon.WithMaxGoroutines(1))
	return &Code{data, parity, key, coder}, err
}

// Columns returns the number of chunks in a stripe.
func (c *Code) Columns() int { return c.Data + c.Parity }

// Capacity returns the bytes in a full stripe.
func (c *Code) Capacity() int { return c.Data * (por.ChunkSize - sealSize) }

// Check reports whether a stripe read from a volume fits the code.
func (c *Code) Check(s *Stripe) error {
	if s.Length == 0 || int64(s.Length) > int64(c.Capacity()) || len(s.Offsets) != c.Columns() && len(s.Offsets) != 1 ||
		len(s.Tags) != 0 && len(s.Tags) != c.Columns()*por.TagSize || len(s.Sum) != 0 && len(s.Sum) != sha256.Size || len(s.Tags)+len(s.Sum) == 0 {
		return errors.New("a stripe does not fit the volume's layout")
	}
	for _, offset := range s.Offsets {
		if offset == math.MaxUint32 {
			return errors.New("a stripe lies past the end of its extent")
		}
	}
	return nil
}

// CheckCopies is Check for one or two stripes with the same bytes.
func (c *Code) CheckCopies(copies Copies) error {
	if len(copies) == 0 || len(copies) > 2 || copies[0].Length != copies[len(copies)-1].Length {
		return errors.New("a stripe's copies do not match")
	}
	return cmp.Or(c.Check(&copies[0]), c.Check(&copies[len(copies)-1]))
}

// ChunkSize returns the size of each stored chunk of a stripe.
func (c *Code) ChunkSize(s *Stripe) int {
	shard := (int(s.Length) + c.Data - 1) / c.Data
	return (shard + sealSize + padTo - 1) / padTo * padTo
}

var buffers = sync.Pool{New: func() any { return new([por.ChunkSize]byte) }}

// NewBuffer returns room for one chunk.
func NewBuffer() []byte { return buffers.Get().(*[por.ChunkSize]byte)[:] }

// Release hands back a buffer from NewBuffer, or any slice that starts where it does.
func Release(buffer []byte) {
	if cap(buffer) >= por.ChunkSize {
		buffers.Put((*[por.ChunkSize]byte)(buffer[:por.ChunkSize]))
	}
}

// Split copies a stripe's bytes, given in any pieces, into one new buffer per column.
func (c *Code) Split(s *Stripe, pieces ...[]byte) [][]byte {
	shards := make([][]byte, c.Columns())
	var piece []byte
	for column := range shards {
		shards[column] = NewBuffer()[:c.ChunkSize(s)-sealSize]
		room := shards[column]
		for len(room) > 0 && len(piece)+len(pieces) > 0 {
			if len(piece) == 0 {
				piece, pieces = pieces[0], pieces[1:]
			}
			n := copy(room, piece)
			room, piece = room[n:], piece[n:]
		}
		if column < c.Data {
			clear(room)
		}
	}
	return shards
}

// Contents returns the stripe's bytes within its data shards.
func (c *Code) Contents(s *Stripe, shards [][]byte) [][]byte {
	pieces, rest := make([][]byte, c.Data), int(s.Length)
	for i := range pieces {
		pieces[i] = shards[i][:min(rest, len(shards[i]))]
		rest -= len(pieces[i])
	}
	return pieces
}

// PieceSize returns how many of a stripe's bytes each data column has room for.
func (c *Code) PieceSize(s *Stripe) int { return c.ChunkSize(s) - sealSize }

func sumOf(pieces [][]byte) []byte {
	hash := sha256.New()
	for _, piece := range pieces {
		hash.Write(piece)
	}
	return hash.Sum(nil)
}

// CheckSum reports whether these are the stripe's bytes, if it has a Sum.
func (s *Stripe) CheckSum(pieces [][]byte) error {
	if len(s.Sum) > 0 && !bytes.Equal(sumOf(pieces), s.Sum) {
		return ErrMismatch
	}
	return nil
}

// AddParity fills the parity shards from the data shards.
func (c *Code) AddParity(shards [][]byte) error { return c.coder.Encode(shards) }

func (c *Code) cipher(label por.Label) (cipher.AEAD, []byte) {
	return c.key.Derive("extent-key", label.Extent[:]).AEAD(), binary.BigEndian.AppendUint32(make([]byte, 8, 12), label.Offset)
}

// Seal encrypts a shard in place. It is deterministic, so a rebuilt chunk equals the lost one.
func (c *Code) Seal(label por.Label, shard []byte) []byte {
	aead, nonce := c.cipher(label)
	return aead.Seal(shard[:0], nonce, shard, nil)
}

// Open decrypts a stripe's chunk in place.
func (c *Code) Open(s *Stripe, column int, chunk []byte) ([]byte, error) {
	aead, nonce := c.cipher(s.Label(column))
	shard, err := aead.Open(chunk[:0], nonce, chunk, nil)
	if err != nil || len(chunk) != c.ChunkSize(s) {
		return nil, ErrForged
	}
	return shard, nil
}

// Join returns a stripe's bytes, in pieces, from any Data opened shards. Missing ones are nil.
func (c *Code) Join(s *Stripe, shards [][]byte) ([][]byte, error) {
	if err := c.coder.ReconstructData(shards); err != nil {
		return nil, err
	}
	pieces := c.Contents(s, shards)
	return pieces, s.CheckSum(pieces)
}
