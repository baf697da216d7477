// Package ledger defines the records of a network and the rules that they
// obey. The rules are pure functions: no clock, no disk and no network.
// docs/protocol.md gives every byte.
package ledger

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/tree"
)

// A CID names a record: it is the SHA-256 of the record's DAG-CBOR.
type CID [sha256.Size]byte

// cidPrefix is CID version 1, dag-cbor, and 32 bytes of SHA-256.
const cidPrefix = "\x01\x71\x12\x20"

func cidOf[T any](record T) CID { return sha256.Sum256(codec.Encode(record)) }

// IPLD returns c in the form that IPLD libraries take.
func (c CID) IPLD() cid.Cid {
	return cid.NewCidV1(cid.DagCBOR, append([]byte(cidPrefix[2:]), c[:]...))
}

func (c CID) String() string { return c.IPLD().String() }

// MarshalText implements encoding.TextMarshaler.
func (c CID) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *CID) UnmarshalText(text []byte) error {
	parsed, err := cid.Decode(string(text))
	if err != nil || !unprefix(c[:], parsed.Bytes(), cidPrefix) {
		return fmt.Errorf("%.80q is not the CID of a record", text)
	}
	return nil
}

// MarshalCBOR writes a DAG-CBOR link.
func (c CID) MarshalCBOR() ([]byte, error) { return append([]byte(codec.LinkPrefix), c[:]...), nil }

// UnmarshalCBOR reads a DAG-CBOR link.
func (c *CID) UnmarshalCBOR(data []byte) error {
	if !unprefix(c[:], data, codec.LinkPrefix) {
		return codec.ErrMalformed
	}
	return nil
}

// unprefix fills value if data is prefix and then exactly enough bytes.
func unprefix(value, data []byte, prefix string) bool {
	rest, ok := bytes.CutPrefix(data, []byte(prefix))
	return ok && len(rest) == len(value) && copy(value, rest) > 0
}

// An Identity is the Ed25519 public key of a node, an owner or an admin. Its
// text form is its libp2p peer ID.
type Identity [ed25519.PublicKeySize]byte

// peerPrefix is the identity multihash around libp2p's protobuf for an Ed25519 key.
const peerPrefix = "\x00\x24\x08\x01\x12\x20"

// IdentityOf returns the identity that key signs for.
func IdentityOf(key ed25519.PrivateKey) Identity { return Identity(key[ed25519.SeedSize:]) }

// IdentityOfPeer reads the binary form of a libp2p peer ID.
func IdentityOfPeer(peer []byte) (id Identity, ok bool) {
	ok = unprefix(id[:], peer, peerPrefix)
	return id, ok
}

// Peer returns the binary form of the libp2p peer ID.
func (id Identity) Peer() []byte { return append([]byte(peerPrefix), id[:]...) }

func (id Identity) String() string { return multihash.Multihash(id.Peer()).B58String() }

// Short abbreviates the peer ID for messages. Its start is the same for everyone.
func (id Identity) Short() string {
	full := id.String()
	return "…" + full[len(full)-8:]
}

// Compare orders identities by their bytes.
func (id Identity) Compare(other Identity) int { return bytes.Compare(id[:], other[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id Identity) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *Identity) UnmarshalText(text []byte) error {
	if len(text) <= 80 { // base 58 takes quadratic time
		if peer, err := multihash.FromB58String(string(text)); err == nil && unprefix(id[:], peer, peerPrefix) {
			return nil
		}
	}
	return fmt.Errorf("%.80q is not a peer ID such as 12D3KooW…", text)
}

// A Signature is an Ed25519 signature.
type Signature [ed25519.SignatureSize]byte

// signed returns the bytes that a signature on value covers.
func signed[T any](domain string, network CID, value T) []byte {
	sum := cidOf(value)
	return append(append(digest.Prefix(domain), network[:]...), sum[:]...)
}

func sign(key ed25519.PrivateKey, message []byte) Signature {
	return Signature(ed25519.Sign(key, message))
}

func (id Identity) verifies(message []byte, signature Signature) bool {
	return ed25519.Verify(id[:], message, signature[:])
}

// A DealID names a deal through all its revisions.
type DealID tree.Hash

func (id DealID) String() string { return tree.Hash(id).String() }

// Short abbreviates the ID for messages.
func (id DealID) Short() string { return id.String()[:12] }

// Compare gives the order of entries in a slot.
func (id DealID) Compare(other DealID) int { return bytes.Compare(id[:], other[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id DealID) MarshalText() ([]byte, error) { return tree.Hash(id).MarshalText() }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *DealID) UnmarshalText(text []byte) error { return (*tree.Hash)(id).UnmarshalText(text) }

// A VolumeID names a volume without giving its name away.
type VolumeID struct {
	_     struct{}  `cbor:",toarray"`
	Owner Identity  `json:"owner"`
	Alias tree.Hash `json:"alias"` // a hash of the name, keyed by the owner's secret
}

// Compare gives the order of updates in a slot.
func (id VolumeID) Compare(other VolumeID) int {
	if order := id.Owner.Compare(other.Owner); order != 0 {
		return order
	}
	return bytes.Compare(id.Alias[:], other.Alias[:])
}
