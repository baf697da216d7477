// Package keyring derives all of an owner's keys from the one secret.
package keyring

import (
	"crypto/ed25519"
	"sync"

	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// An Owner is a secret with the keys that derive from it.
type Owner struct {
	Signing   ed25519.PrivateKey
	Grant     ledger.Grant
	Delegated dpos.Owner

	network ledger.CID
	secret  stripe.Key
	tags    func() *por.SecretKey
	powers  func() []byte
}

// NewOwner returns the owner on a network, who acts through the peer bearer.
func NewOwner(secret stripe.Key, network ledger.CID, bearer ledger.Identity) *Owner {
	o := &Owner{network: network, secret: secret, Signing: SigningKey(secret), Delegated: DelegatedKey(secret)}
	o.Grant = ledger.NewGrant(network, o.Signing, bearer)
	o.tags = sync.OnceValue(func() *por.SecretKey { return por.NewSecretKey(secret.Derive("owner-tags", nil)) })
	o.powers = sync.OnceValue(func() []byte { return o.tags().Powers().Bytes() })
	return o
}

// SigningKey returns the key that signs an owner's deals.
func SigningKey(secret stripe.Key) ed25519.PrivateKey {
	seed := secret.Derive("owner-signing", nil)
	return ed25519.NewKeyFromSeed(seed[:])
}

// DelegatedKey returns the key from which those of an owner's delegated volumes derive.
func DelegatedKey(secret stripe.Key) dpos.Owner {
	return dpos.Owner(secret.Derive("owner-delegated", nil))
}

// ReadKey returns the key that reads one volume.
func ReadKey(secret stripe.Key, id ledger.VolumeID, salt root.Salt) stripe.Key {
	return secret.Derive("volume-read", append(id.Alias[:], salt[:]...))
}

// ReadKey returns the key that reads one of the owner's volumes.
func (o *Owner) ReadKey(id ledger.VolumeID, salt root.Salt) stripe.Key {
	return ReadKey(o.secret, id, salt)
}

// VolumeID returns the ID of the volume with a name.
func (o *Owner) VolumeID(name string) ledger.VolumeID {
	return ledger.VolumeID{Owner: o.Grant.Issuer, Alias: tree.Hash(o.secret.Derive("volume-alias", []byte(name)))}
}
