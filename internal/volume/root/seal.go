package root

import (
	"crypto/rand"
	"errors"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/internal/volume/manifest"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

const nonceSize = 12

// ErrKey reports a root that was sealed under another key.
var ErrKey = errors.New("the key does not open this volume")

// RepairKey returns the key that opens a volume's chunks and its table of stripes, and no blob.
func RepairKey(read stripe.Key) stripe.Key { return read.Derive("repair-key", nil) }

// MaxTaggedColumns is the widest layout whose pointer always has room for the top's tags.
const MaxTaggedColumns = 20

// ErrTooWide reports a layout whose pointer has no room for the tags that a keeper needs.
var ErrTooWide = fault.Inputf("keepers serve layouts of up to %d chunks a stripe", MaxTaggedColumns)

type sealed struct {
	_       struct{} `cbor:",toarray"`
	Placing Placing
	Summary []byte
}

// Seal returns the manifest pointer of one version, in which that many deals are behind.
func (r *Root) Seal(salt Salt, key stripe.Key, version uint64, behind int) []byte {
	q := r.Quorum()
	if r.Legacy != nil {
		first, header := *r.Legacy, q.Header(salt, version)
		first.Holders, first.Term = r.Holders, r.Term
		return key.Derive("root-key", nil).AEAD().Seal(slices.Clone(header), header[len(header)-nonceSize:], codec.Encode(first), header)
	}
	q.Behind = behind
	header := append(q.PlainHeader(salt), make([]byte, nonceSize)...)
	nonce := header[quorum.PlainSize:]
	rand.Read(nonce)
	body := sealed{Placing: r.Placing, Summary: key.Derive("summary-key", nil).AEAD().Seal(nil, nonce, codec.Encode(r.Summary), header)}
	seal := func() []byte {
		return RepairKey(key).Derive("root-key", nil).AEAD().Seal(slices.Clone(header), nonce, codec.Encode(body), header)
	}
	if pointer := seal(); len(pointer) <= ledger.MaxManifest {
		return pointer
	}
	// The widest layouts have no room for the top's tags. Its hash still binds its labels.
	body.Placing.Top.Copies = slices.Clone(r.Top.Copies)
	for i := range body.Placing.Top.Copies {
		body.Placing.Top.Copies[i].Tags = nil
	}
	return seal()
}

// SaltOf returns the salt of a sealed root.
func SaltOf(pointer []byte) (Salt, error) {
	if len(pointer) < quorum.PlainSize+nonceSize || pointer[0] > lastFormat {
		return Salt{}, codec.ErrMalformed
	}
	if pointer[0] == legacyFormat {
		return Salt(pointer[1:]), nil
	}
	return Salt(pointer[1:]), codec.CheckVersion("volume", uint64(pointer[0]), Format)
}

func unseal[T any](key stripe.Key, header, body []byte) (value T, err error) {
	plain, err := key.AEAD().Open(nil, header[len(header)-nonceSize:], body, header)
	if err != nil {
		return value, ErrKey
	}
	if value, err = codec.Decode[T](plain); err != nil {
		return value, codec.ErrMalformed
	}
	return value, nil
}

// Open reads a sealed root, and returns the volume's code with it.
func Open(pointer []byte, key stripe.Key) (*Root, *stripe.Code, error) {
	if _, err := SaltOf(pointer); err != nil {
		return nil, nil, err
	}
	if pointer[0] == legacyFormat {
		return openLegacy(pointer, key)
	}
	body, code, err := openBody(pointer, RepairKey(key))
	if err != nil {
		return nil, nil, err
	}
	r := &Root{Placing: body.Placing}
	if r.Summary, err = unseal[Summary](key.Derive("summary-key", nil), pointer[:quorum.PlainSize+nonceSize], body.Summary); err != nil {
		return nil, nil, err
	}
	return r, code, nil
}

// OpenPlacing is Open with the repair key, which leaves the Summary empty.
func OpenPlacing(pointer []byte, repairKey stripe.Key) (*Root, *stripe.Code, error) {
	if _, err := SaltOf(pointer); err != nil {
		return nil, nil, err
	}
	body, code, err := openBody(pointer, repairKey)
	return &Root{Placing: body.Placing}, code, err
}

func openBody(pointer []byte, repairKey stripe.Key) (body sealed, code *stripe.Code, err error) {
	header := pointer[:quorum.PlainSize+nonceSize]
	if body, err = unseal[sealed](repairKey.Derive("root-key", nil), header, pointer[len(header):]); err != nil {
		return body, nil, err
	}
	p := &body.Placing
	if code, err = stripe.NewCode(repairKey, int(p.Data), len(p.Holders)-int(p.Data)); err != nil {
		return body, nil, err
	}
	return body, code, code.CheckCopies(p.Top.Copies)
}

func openLegacy(pointer []byte, key stripe.Key) (*Root, *stripe.Code, error) {
	first, err := unseal[manifest.Root](key.Derive("root-key", nil), pointer[:quorum.HeaderSize], pointer[quorum.HeaderSize:])
	if err != nil {
		return nil, nil, err
	}
	if first.Levels < 1 || first.Levels > manifest.MaxLevels {
		return nil, nil, codec.ErrMalformed
	}
	r := &Root{
		Placing: Placing{Data: first.Data, Holders: first.Holders, Term: first.Term},
		Summary: Summary{Name: first.Name, Contents: first.Top.Sum, Bytes: first.Bytes, Entries: first.Entries, Snapshots: 1},
		Legacy:  &first,
	}
	code, err := stripe.NewCode(key, int(r.Data), r.Parity())
	if err != nil {
		return nil, nil, err
	}
	top, err := first.Top.Checked(code)
	r.Top.Copies = stripe.Copies{top}
	return r, code, err
}
