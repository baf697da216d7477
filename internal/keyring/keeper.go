package keyring

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hpke"
	"crypto/sha512"
	"errors"
	"slices"

	"filippo.io/edwards25519"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// A Keeper is a node's key, as mandates name it. It has no owner's secret.
type Keeper struct {
	Signing ed25519.PrivateKey
	Grant   ledger.Grant
}

// NewKeeper returns the keeper on a network, who acts through the peer bearer.
func NewKeeper(key ed25519.PrivateKey, network ledger.CID, bearer ledger.Identity) *Keeper {
	return &Keeper{key, ledger.NewGrant(network, key, bearer)}
}

var kem = hpke.DHKEM(ecdh.X25519())

func mandateInfo(id ledger.VolumeID) []byte {
	return slices.Concat(digest.Prefix("mandate-key"), id.Owner[:], id.Alias[:])
}

// SealRepairKey encrypts to the X25519 form of a keeper's identity, so that its peer ID is all that an owner needs.
func SealRepairKey(keeper ledger.Identity, id ledger.VolumeID, key stripe.Key) ([]byte, error) {
	point, err := new(edwards25519.Point).SetBytes(keeper[:])
	if err != nil {
		return nil, err
	}
	public, err := kem.NewPublicKey(point.BytesMontgomery())
	if err != nil {
		return nil, err
	}
	return hpke.Seal(public, hpke.HKDFSHA256(), hpke.AES256GCM(), mandateInfo(id), key[:])
}

// RepairKey opens what SealRepairKey returned.
func (k *Keeper) RepairKey(id ledger.VolumeID, sealed []byte) (stripe.Key, error) {
	scalar := sha512.Sum512(k.Signing.Seed())
	private, err := kem.NewPrivateKey(scalar[:32])
	if err != nil {
		return stripe.Key{}, err
	}
	key, err := hpke.Open(private, hpke.HKDFSHA256(), hpke.AES256GCM(), mandateInfo(id), sealed)
	if err != nil || len(key) != len(stripe.Key{}) {
		return stripe.Key{}, errors.New("the mandate's key is not for this keeper")
	}
	return stripe.Key(key), nil
}

// KeysOf returns keys that can make no tag.
func (k *Keeper) KeysOf(terms *ledger.Terms, powers func() []byte) *Keys {
	return &Keys{
		Scheme: terms.Scheme, Public: terms.Key, Shelves: []p2p.Access{{Grant: k.Grant, Shelf: p2p.ShelvesOf(terms)[0]}},
		Powers: map[p2p.ShelfKind]func() []byte{p2p.PublicChunks: powers},
	}
}

// CanTag reports whether the keys are the owner's.
func (k *Keys) CanTag() bool { return k.tags != nil || k.Delegated != nil }
