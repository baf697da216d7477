package manifest

import (
	"errors"

	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A Root is the start of a volume of format 1.
type Root struct {
	_       struct{} `cbor:",toarray"`
	Name    string
	Data    uint8
	Holders []ledger.Identity
	Term    uint64
	Bytes   uint64
	Entries uint64
	Levels  uint8 // of streams above the contents
	Top     Stripe
}

// A Stripe is how format 1 lists one.
type Stripe struct {
	_          struct{} `cbor:",toarray"`
	Length     uint32
	Sum        tree.Hash
	Head, Tail uint32 // only its writer used them
	Run        stripe.Run
	Offsets    []uint32
}

// Checked returns the stripe, if it fits the code.
func (s Stripe) Checked(code *stripe.Code) (stripe.Stripe, error) {
	checked := stripe.Stripe{Length: s.Length, Run: s.Run, Offsets: s.Offsets, Sum: s.Sum[:]}
	if len(s.Offsets) != code.Columns() {
		return checked, errors.New("a stripe does not fit the volume's layout")
	}
	return checked, code.Check(&checked)
}
