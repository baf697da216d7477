package keyring

import (
	"github.com/storna/storna/internal/plumbing/keyfile"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// SecretFile is the format of the file that holds an owner's secret.
var SecretFile = keyfile.Format{
	Kind:     "owner-key",
	Identity: func(seed [32]byte) string { return ledger.IdentityOf(SigningKey(seed)).String() },
}

// A RootReader tells an audit what each of an owner's versions needs, whether or not it states that.
type RootReader struct{ secret *stripe.Key }

// Roots returns the reader for a secret.
func Roots(secret *stripe.Key) RootReader { return RootReader{secret} }

// Roots returns the reader for the owner's volumes.
func (o *Owner) Roots() RootReader { return Roots(&o.secret) }

// Needed implements audit.RootReader.
func (r RootReader) Needed(id ledger.VolumeID, pointer []byte) (nodes, needed int, ok bool) {
	salt, err := root.SaltOf(pointer)
	if err != nil {
		return 0, 0, false
	}
	opened, _, err := root.Open(pointer, ReadKey(*r.secret, id, salt))
	if err != nil {
		return 0, 0, false
	}
	q := opened.Quorum()
	return q.Nodes, q.Needed, true
}
