package manifest

import (
	"crypto/rand"
	"errors"
	"slices"

	"github.com/storna/storna/client/internal/stripe"
	"github.com/storna/storna/internal/codec"
	"github.com/storna/storna/ledger"
)

// format is the version of the root, and so of the manifest and the stripes under it.
const format = 1

// A Salt makes a volume's read key its own. A volume that is removed and
// stored again gets a new one, which old shares do not open.
type Salt [16]byte

const (
	nonceSize  = 12
	headerSize = 1 + len(Salt{}) + nonceSize
)

// A Root is the start of a volume. Sealed, it is a revision's manifest pointer.
type Root struct {
	_       struct{} `cbor:",toarray"`
	Name    string
	Data    uint8
	Holders []ledger.Identity // the storage node of each column
	Term    uint64            // slots that the owner last asked for; a renewal asks again
	Bytes   uint64
	Entries uint64
	Levels  uint8 // of streams above the contents
	Top     stripe.Stripe
}

// Parity returns the number of parity columns.
func (r *Root) Parity() int { return len(r.Holders) - int(r.Data) }

// Seal returns the format, the salt, a fresh nonce, and the encrypted root.
func (r *Root) Seal(salt Salt, key stripe.Key) []byte {
	nonce := make([]byte, nonceSize)
	rand.Read(nonce)
	header := slices.Concat([]byte{format}, salt[:], nonce)
	return append(header, key.Derive("root-key", nil).AEAD().Seal(nil, nonce, codec.Encode(r), header)...)
}

// SaltOf returns the salt of a sealed root.
func SaltOf(pointer []byte) (Salt, error) {
	if len(pointer) < headerSize {
		return Salt{}, codec.ErrMalformed
	}
	return Salt(pointer[1:]), codec.CheckVersion("volume", uint64(pointer[0]), format)
}

// ErrKey reports a root that was sealed under another key.
var ErrKey = errors.New("the key does not open this volume")

// OpenRoot reads a sealed root, and returns the volume's code with it.
func OpenRoot(pointer []byte, key stripe.Key) (*Root, *stripe.Code, error) {
	if _, err := SaltOf(pointer); err != nil {
		return nil, nil, err
	}
	header := pointer[:headerSize]
	plain, err := key.Derive("root-key", nil).AEAD().Open(nil, header[headerSize-nonceSize:], pointer[headerSize:], header)
	if err != nil {
		return nil, nil, ErrKey
	}
	root, err := codec.Decode[Root](plain)
	if err != nil || root.Levels < 1 || root.Levels > MaxLevels {
		return nil, nil, codec.ErrMalformed
	}
	code, err := stripe.NewCode(key, int(root.Data), root.Parity())
	if err != nil {
		return nil, nil, err
	}
	return &root, code, code.Check(&root.Top)
}
