// Package dpos is the delegatable proof of storage of Xu et al., "Lightweight
// Delegatable Proofs of Storage", on BLS12-381. Its tags need no curve
// operation. Only the owner, or an auditor with a key that the owner can
// revoke, verifies its proofs.
//
// In the paper's symbols: an Owner derives sk, an Auditor is vsk, ChunkPowers
// are the g_j, AuditPowers are the h_j, a chunk's own tag is σ_i, an AuditTag
// holds t_i, and a proof is (z, σ̄, t̄, φ_α, ψ_α, ψ_β).
//
// The paper's UpdVK only scales ρ and γ. A node that learns the old key then
// knows ⟨ρβ − γα, F_i⟩ for every chunk, up to that scale, and can answer every
// later auditor from a single chunk. Here β is β1 + λ·β2 with a new λ in each
// epoch, and a masked ⟨β2, F_i⟩ lies beside t_i, so that the owner can move to
// the new β without the data. One leaked key then says nothing about the next.
// With two, a node can fool every later auditor; with no number of them, the owner.
package dpos

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/poly"
	"github.com/storna/storna/proofs/por"
)

// A public key is a name and α·g2, which last as long as the chunks, and then
// its epoch's number and the hashes of that epoch's powers and Auditor.
const (
	nameSize = 16
	// ChunkKeySize is the length of the part that a revocation leaves alone.
	ChunkKeySize = nameSize + bls.SizeOfG2AffineCompressed
	powersAt     = ChunkKeySize + 4
	auditorAt    = powersAt + sha256.Size
	// KeySize is the length of a public key.
	KeySize = auditorAt + sha256.Size
)

var (
	// ErrKey reports bytes that are not a public key.
	ErrKey = errors.New("the key of the delegated scheme is malformed")
	// ErrForeign reports a public key that a secret does not belong to.
	ErrForeign = errors.New("the secret is not the one for this key")
)

// CheckKey reports whether key is well-formed.
func CheckKey(key []byte) error {
	_, err := alphaG2(key, KeySize)
	return err
}

func alphaG2(key []byte, size int) (point bls.G2Affine, err error) {
	if len(key) != size {
		return point, ErrKey
	}
	point, ok := curve.ParseG2(key[nameSize:])
	if !ok {
		return point, ErrKey
	}
	return point, nil
}

// CheckChunkPowers reports whether powers belong to the first ChunkKeySize bytes of a key.
func CheckChunkPowers(chunkKey []byte, powers *por.Powers) error {
	point, err := alphaG2(chunkKey, ChunkKeySize)
	if err == nil && !(*poly.Basis)(powers).ArePowers(curve.G2, point) {
		return por.ErrPowers
	}
	return err
}

// CheckAuditPowers reports whether key names these powers. Without a secret, no more can be checked.
func CheckAuditPowers(key []byte, powers *por.Powers) error {
	err := CheckKey(key)
	if err == nil && sha256.Sum256(powers.Bytes()) != [sha256.Size]byte(key[powersAt:]) {
		return por.ErrPowers
	}
	return err
}

func prf(domain string, secret [32]byte, input []byte) fr.Element {
	return curve.DrawScalar(digest.NewStream(domain, secret[:], input))
}

// An Auditor is the secret that verifies the proofs of one epoch.
type Auditor [32]byte

func (a Auditor) gamma() fr.Element { return prf("dpos-gamma", a, nil) }

func (a Auditor) mask(label por.Label) fr.Element { return prf("dpos-audit-mask", a, label.Bytes()) }

func (a Auditor) hash() [sha256.Size]byte { return digest.Sum("dpos-auditor-id", a[:]) }

// Checks implements Verifier.
func (a Auditor) Checks(key []byte) bool {
	return len(key) == KeySize && a.hash() == [sha256.Size]byte(key[auditorAt:])
}

// An Owner is the secret behind any number of keys. It verifies the proofs of every epoch.
type Owner [32]byte

// A master is the secret of one name.
type master [32]byte

func (o Owner) master(name []byte) master { return digest.Sum("dpos-master", o[:], name[:nameSize]) }

func (m master) alpha() fr.Element { return prf("dpos-alpha", m, nil) }

func (m master) mask(label por.Label) fr.Element { return prf("dpos-mask", m, label.Bytes()) }

func (o Owner) chunkKey(name []byte) []byte {
	point := new(bls.G2Affine).ScalarMultiplicationBase(curve.Integer(new(o.master(name).alpha()))).Bytes()
	return slices.Concat(name[:nameSize], point[:])
}

// Checks implements Verifier.
func (o Owner) Checks(key []byte) bool {
	return len(key) == KeySize && bytes.HasPrefix(key, o.chunkKey(key))
}

// A Tagger makes the tags of one epoch. It is safe for concurrent use.
type Tagger struct {
	master        master
	alpha         fr.Element
	alphaPowers   fr.Vector
	beta1, beta2  fr.Vector
	secrets       *poly.Triple // those three
	key           []byte
	auditor       Auditor
	gamma, lambda fr.Element
}

func (o Owner) tagger(chunkKey []byte) *Tagger {
	t := &Tagger{master: o.master(chunkKey), key: chunkKey}
	t.alpha = t.master.alpha()
	t.alphaPowers = poly.PowersOf(&t.alpha)
	stream := digest.NewStream("dpos-beta", t.master[:])
	for range poly.MaxTerms {
		t.beta1, t.beta2 = append(t.beta1, curve.DrawScalar(stream)), append(t.beta2, curve.DrawScalar(stream))
	}
	t.secrets = poly.NewTriple(t.alphaPowers, t.beta1, t.beta2)
	return t
}

// NewTagger starts a key at its first epoch. A name that is used again revives its revoked auditors.
func (o Owner) NewTagger(name [nameSize]byte) *Tagger { return o.tagger(o.chunkKey(name[:])).begin(0) }

// Tagger returns the tagger of a key that this owner made.
func (o Owner) Tagger(key []byte) (*Tagger, error) {
	if !o.Checks(key) {
		return nil, ErrForeign
	}
	t := o.tagger(key[:ChunkKeySize]).at(key[ChunkKeySize:powersAt])
	t.key = slices.Clone(key)
	return t, nil
}

// Next returns the tagger of the next epoch, whose proofs this one's auditor cannot verify.
func (t *Tagger) Next() *Tagger { return t.begin(binary.BigEndian.Uint32(t.key[ChunkKeySize:]) + 1) }

func (t Tagger) at(epoch []byte) *Tagger {
	t.auditor = digest.Sum("dpos-auditor", t.master[:], epoch)
	t.gamma, t.lambda = t.auditor.gamma(), prf("dpos-lambda", t.master, epoch)
	return &t
}

func (t *Tagger) begin(number uint32) *Tagger {
	epoch := binary.BigEndian.AppendUint32(nil, number)
	next := t.at(epoch)
	powers, auditor := sha256.Sum256(next.AuditPowers().Bytes()), next.auditor.hash()
	next.key = slices.Concat(t.key[:ChunkKeySize], epoch, powers[:], auditor[:])
	return next
}

// Key returns the public key.
func (t *Tagger) Key() []byte { return slices.Clone(t.key) }

// Auditor returns the secret to delegate.
func (t *Tagger) Auditor() Auditor { return t.auditor }

// ChunkPowers computes the powers that a storage node needs in every epoch.
func (t *Tagger) ChunkPowers() *por.Powers { return (*por.Powers)(poly.NewBasis(t.alphaPowers)) }

// AuditPowers computes those that it needs in this one.
func (t *Tagger) AuditPowers() *por.Powers {
	secrets := make(fr.Vector, poly.MaxTerms)
	secrets.ScalarMul(t.beta2, &t.lambda)
	secrets.Add(secrets, t.beta1)
	secrets.ScalarMul(secrets, &t.gamma)
	return (*por.Powers)(poly.NewBasis(secrets))
}
