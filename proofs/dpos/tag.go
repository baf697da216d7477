package dpos

import (
	"crypto/subtle"
	"errors"
	"slices"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/por"
)

// SpareSize is the length of an AuditTag's Spare.
const SpareSize = fr.Bytes

// ErrAltered reports an audit tag that is not as the owner made it.
var ErrAltered = errors.New("an audit tag was altered")

// An AuditTag is the part of a chunk's tags that belongs to one epoch.
type AuditTag struct {
	_ struct{} `cbor:",toarray"`
	// Tag is t, and 16 bytes that authenticate it and Spare to the owner.
	Tag por.Tag
	// Spare is ⟨β2, F⟩, masked. It is the same in every epoch.
	Spare [SpareSize]byte
}

// Tag authenticates a chunk of 1 to por.ChunkSize bytes. The first tag is σ, padded with zeros.
func (t *Tagger) Tag(label por.Label, chunk []byte) (tag por.Tag, audit AuditTag, err error) {
	products, err := t.secrets.Products(chunk)
	sigma, core, spare := products[0], products[1], products[2]
	mask := t.master.mask(label)
	fr.BigEndian.PutElement((*[fr.Bytes]byte)(tag[:]), *sigma.Mul(&sigma, &t.alpha).Add(&sigma, &mask))
	return tag, t.auditTag(label, *core.Add(&core, &mask), spare), err
}

// auditTag makes t = γ·(core + λ·spare) + mask, where core is ⟨β1, F⟩ plus σ's mask.
func (t *Tagger) auditTag(label por.Label, core, spare fr.Element) (audit AuditTag) {
	var value fr.Element
	value.Mul(&t.lambda, &spare).Add(&value, &core).Mul(&value, &t.gamma).Add(&value, new(t.auditor.mask(label)))
	fr.BigEndian.PutElement((*[fr.Bytes]byte)(audit.Tag[:]), value)
	audit.Spare = spare.Add(&spare, new(t.spareMask(label))).Bytes()
	copy(audit.Tag[fr.Bytes:], t.seal(label, &audit))
	return audit
}

func (t *Tagger) spareMask(label por.Label) fr.Element {
	return prf("dpos-spare-mask", t.master, label.Bytes())
}

func (t *Tagger) seal(label por.Label, audit *AuditTag) []byte {
	sum := digest.Sum("dpos-seal", t.master[:], t.auditor[:], slices.Concat(label.Bytes(), audit.Tag[:fr.Bytes], audit.Spare[:]))
	return sum[:por.TagSize-fr.Bytes]
}

// Retag checks that old made these audit tags, one for each label, and makes them anew for t's epoch. It is the paper's UpdVK.
func (t *Tagger) Retag(old *Tagger, labels []por.Label, tags []AuditTag) ([]AuditTag, error) {
	if len(tags) != len(labels) {
		return nil, ErrAltered
	}
	inverse, fresh := new(fr.Element).Inverse(&old.gamma), make([]AuditTag, len(tags))
	for i, label := range labels {
		audit := &tags[i]
		if subtle.ConstantTimeCompare(audit.Tag[fr.Bytes:], old.seal(label, audit)) != 1 {
			return nil, ErrAltered
		}
		var core, spare fr.Element
		spare.SetBytes(audit.Spare[:]).Sub(&spare, new(old.spareMask(label)))
		core.SetBytes(audit.Tag[:fr.Bytes]).Sub(&core, new(old.auditor.mask(label))).Mul(&core, inverse)
		core.Sub(&core, new(fr.Element).Mul(&old.lambda, &spare))
		fresh[i] = t.auditTag(label, core, spare)
	}
	return fresh, nil
}
