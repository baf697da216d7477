package ledger

import "crypto/ed25519"

// A Grant lets one peer act for a key that stays off the wire. Commands dial
// with a throwaway identity, so a grant is useless to anyone who copies it.
type Grant struct {
	_         struct{} `cbor:",toarray"`
	Issuer    Identity
	Signature Signature
}

// NewGrant lets bearer act for key.
func NewGrant(network CID, key ed25519.PrivateKey, bearer Identity) Grant {
	return Grant{Issuer: IdentityOf(key), Signature: sign(key, signed("grant", network, bearer))}
}

// Allows reports whether the grant lets bearer act for principal.
func (g Grant) Allows(network CID, bearer, principal Identity) bool {
	return g.Issuer == principal && principal.verifies(signed("grant", network, bearer), g.Signature)
}
