// Package journal lists the contents that a put has sent, so that a rerun sends only what is missing.
//
// Each line binds labels or a place to bytes, which stays true for ever. A
// journal that is cut is therefore harmless, and it is never flushed to the disk.
package journal

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"os"
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A Header says what a put began from, and where it goes.
type Header struct {
	_       struct{} `cbor:",toarray"`
	Format  uint64
	Salt    root.Salt
	Data    uint8
	Holders []ledger.Identity
	Version uint64     // of the volume when the put began
	Mark    stripe.Run // of its chunks then, if it had any
	// Shelf and First are where the stripes go, and the number of the first.
	Shelf tree.Hash
	First uint32
}

// format 1 listed stripes of a volume of format 1, which are of no use now.
const format = 2

// Layout returns the put's layout.
func (h *Header) Layout() transfer.Layout {
	return transfer.Layout{Data: int(h.Data), Parity: len(h.Holders) - int(h.Data)}
}

// HoldsFor reports whether a put to the volume may take the journal up. A volume that is stored anew takes
// its salt, and so its read key, from it. Any version admitted since may have had that key, and been shared.
// In a volume in force, any chunks added since may be the journal's own.
func (h *Header) HoldsFor(v *lookup.Volume) bool {
	if v.Live() {
		return h.Salt == v.Salt && h.Mark == v.Root.Mark()
	}
	return h.Version == v.Version() && h.Mark == stripe.Run{} && (v.Newest == nil || h.Salt != v.Salt)
}

// A Line is a stripe of the contents with its number, or else a blob with its place.
type Line struct {
	_       struct{} `cbor:",toarray"`
	Stripe  []stripe.Stripe
	ID      tree.Hash
	Address uint64 // or the stripe's number
	Length  uint32
}

// Place returns the blob's.
func (l *Line) Place() stripe.Place { return stripe.Place{Address: l.Address, Length: l.Length} }

// A record is its length, its bytes, and a hash that covers the record before it too.
const (
	maxRecord = 8 << 10
	sumSize   = 16
)

type chain [sumSize]byte

func (c *chain) next(body []byte) {
	sum := digest.Sum("journal", c[:], body)
	*c = chain(sum[:])
}

type reader struct {
	in    *bufio.Reader
	chain chain
	end   int64 // of the last intact record
}

func read[T any](r *reader) (value T, ok bool) {
	var length [2]byte
	if _, err := io.ReadFull(r.in, length[:]); err != nil || binary.BigEndian.Uint16(length[:]) > maxRecord {
		return value, false
	}
	record, next := make([]byte, int(binary.BigEndian.Uint16(length[:]))+sumSize), r.chain
	_, err := io.ReadFull(r.in, record)
	body := record[:len(record)-sumSize]
	if next.next(body); err != nil || next != chain(record[len(body):]) {
		return value, false
	}
	if value, err = codec.Decode[T](body); err == nil {
		r.chain, r.end = next, r.end+int64(len(length)+len(record))
	}
	return value, err == nil
}

// Read returns the header of the journal at path, or nil, and the bytes in the stripes that it lists.
func Read(path string) (header *Header, bytes uint64) {
	file, err := os.Open(path)
	if err != nil {
		return nil, 0
	}
	defer file.Close()
	r := &reader{in: bufio.NewReader(file)}
	h, ok := read[Header](r)
	if !ok || h.Format != format || stripe.CheckLayout(h.Layout().Data, h.Layout().Parity) != nil {
		return nil, 0
	}
	for line, ok := read[Line](r); ok; line, ok = read[Line](r) {
		for _, s := range line.Stripe {
			bytes += uint64(s.Length)
		}
	}
	return &h, bytes
}

// A Journal is open for one put.
type Journal struct {
	file    *os.File
	out     *bufio.Writer
	chain   chain
	earlier int64 // the bytes that earlier attempts wrote
	claims  claims
}

// Start goes on with the journal at path if its stripes are of use under header, and otherwise replaces it.
func Start(path string, header Header) (*Journal, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	r := &reader{in: bufio.NewReader(file)}
	old, ok := read[Header](r)
	header.Format = format
	// Renewals and moves leave the stripes as they are.
	if old.Mark != (stripe.Run{}) && len(old.Holders) == len(header.Holders) {
		old.Version, old.Holders = header.Version, header.Holders
	}
	if ok = ok && bytes.Equal(codec.Encode(old), codec.Encode(header)); !ok {
		r = &reader{}
	}
	for more := ok; more; {
		_, more = read[Line](r)
	}
	j := &Journal{file: file, out: bufio.NewWriter(io.NewOffsetWriter(file, r.end)), chain: r.chain, earlier: r.end}
	if err = file.Truncate(r.end); err == nil && !ok {
		j.write(codec.Encode(header))
		err = j.out.Flush()
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return j, nil
}

// Earlier yields the lines of earlier attempts.
func (j *Journal) Earlier() iter.Seq[Line] {
	return func(yield func(Line) bool) {
		r := &reader{in: bufio.NewReader(io.NewSectionReader(j.file, 0, j.earlier))}
		for _, ok := read[Header](r); ok; {
			var line Line
			if line, ok = read[Line](r); ok && !yield(line) {
				return
			}
		}
	}
}

// write leaves any error to the next flush.
func (j *Journal) write(body []byte) {
	j.chain.next(body)
	_, _ = j.out.Write(slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(len(body))), body, j.chain[:]))
}

// AddBlob notes where a blob goes.
func (j *Journal) AddBlob(id tree.Hash, place stripe.Place) error {
	j.write(codec.Encode(Line{ID: id, Address: place.Address, Length: place.Length}))
	return nil
}

// AddStripe notes a stripe that has its labels.
func (j *Journal) AddStripe(number uint32, s *stripe.Stripe) error {
	j.write(codec.Encode(Line{Stripe: []stripe.Stripe{*s}, Address: uint64(number)}))
	return j.out.Flush()
}

// Close ends the journal, and removes it once the ledger has what it lists.
func (j *Journal) Close(done bool) {
	// One that is left behind, or cut short, is harmless.
	if _ = j.file.Close(); done {
		_ = os.Remove(j.file.Name())
	}
}
