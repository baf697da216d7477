package ledger

import (
	"crypto/ed25519"
	"encoding/hex"
	"fmt"

	"github.com/storna/storna/internal/plumbing/text"
)

// A Receipt is the right to audit a volume. It holds no secret. The pins keep
// a ledger from being rolled back behind what the owner has seen.
type Receipt struct {
	_         struct{}   `cbor:",toarray"`
	Network   CID        `json:"network"`
	Name      string     `json:"name"`
	Volume    VolumeID   `json:"volume"`
	Head      Commitment `json:"head"`
	Deals     []Pin      `json:"deals"`
	Signature Signature  `json:"signature"`
}

// A Pin names a deal and its newest revision.
type Pin struct {
	_        struct{} `cbor:",toarray"`
	Deal     DealID   `json:"deal"`
	Provider Identity `json:"provider"`
	Revision uint64   `json:"revision"`
	CID      CID      `json:"cid"`
}

// Pin returns the pin for the deal's revision.
func (d *Deal) Pin() Pin {
	return Pin{Deal: d.ID, Provider: d.Terms.Provider, Revision: d.Terms.Number, CID: d.CID}
}

func (r Receipt) message() []byte {
	r.Signature = Signature{}
	return signed("receipt", r.Network, r)
}

// Sign adds the owner's signature.
func (r *Receipt) Sign(owner ed25519.PrivateKey) { r.Signature = sign(owner, r.message()) }

// Bare reports whether the receipt gives only a network and a volume's ID.
// Anyone can make such a receipt: it asserts nothing, and so needs no signature.
func (r *Receipt) Bare() bool {
	return r.Name == "" && r.Head == Commitment{} && len(r.Deals) == 0 && r.Signature == Signature{}
}

// Check reports whether the volume's owner signed the receipt as it stands.
func (r *Receipt) Check() error {
	if !r.Volume.Owner.verifies(r.message(), r.Signature) {
		return RuleReceipt.Errorf("the receipt is not as its owner signed it")
	}
	return nil
}

type receiptFile struct {
	text.Header
	Receipt
}

var receiptHeader = text.Header{Kind: "receipt", Version: 1}

// Encode returns the receipt as a JSON file.
func (r *Receipt) Encode() []byte { return text.EncodeJSON(receiptFile{receiptHeader, *r}) }

// ParseReceipt reads and checks what Encode returned.
func ParseReceipt(data []byte) (*Receipt, error) {
	file, err := text.DecodeJSON[receiptFile](data, receiptHeader)
	if err != nil {
		return nil, err
	}
	return &file.Receipt, file.Check()
}

// MarshalText implements encoding.TextMarshaler.
func (s Signature) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, s[:]), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Signature) UnmarshalText(digits []byte) error {
	raw, err := hex.AppendDecode(nil, digits)
	if err != nil || !unprefix(s[:], raw, "") {
		return fmt.Errorf("a signature is %d hexadecimal digits", 2*len(s))
	}
	return nil
}
