package ledger

import (
	"crypto/ed25519"
	"slices"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/tree"
)

// A Version ties together the revisions that change a volume at one time.
// The ledger admits all of them in one slot, or none.
type Version struct {
	_       struct{} `cbor:",toarray"`
	Number  uint64   // 1 for the volume's first
	Revised uint32   // revisions in this version
	InForce uint32   // deals that the volume has once it is admitted
}

// A LabelChange gives a deal's live labels: in full, or as a delta from the
// revision before.
type LabelChange struct {
	_    struct{} `cbor:",toarray"`
	Full bool
	Add  Labels
	Drop Labels
	// Table takes the place of Add and Drop under SchemeSegmented.
	Table []Splice
}

// Terms is the part of a revision that its parties sign.
type Terms struct {
	_        struct{} `cbor:",toarray"`
	Volume   VolumeID
	Provider Identity // the storage node
	Opened   uint64   // the version that opened the deal
	Number   uint64   // 0 for the deal's first revision
	Previous CID      // the revision before, or the genesis
	Version  Version
	AdmitBy  uint64 // the last slot that may admit it, which bounds the storage node's promise
	End      uint64 // the last slot of the term; 0 closes the deal
	Scheme   SchemeID
	Key      []byte // verifies proofs
	Manifest []byte // points to the manifest; encrypted
	Labels   LabelChange
	Anchor   Anchor   `codec:"later"`
	Custody  Custody  `codec:"later"`
	Keeper   Identity `codec:"later"` // zero if the owner signs
	Cause    Cause    `codec:"later"` // if a safe update closes the deal
}

// An Anchor has a revision's parties sign the volume's history, so that an audit needs no earlier revision. It needs format 2.
type Anchor struct {
	_      struct{}  `cbor:",toarray"`
	Volume tree.Hash // the digest of the VolumeState before this version
	Index  tree.Hash // the digest of the Index that this revision leaves
}

// Deal returns the ID of the deal that these terms revise.
func (t *Terms) Deal(network CID) DealID {
	return digest.Sum("deal", network[:], t.Volume.Owner[:], t.Volume.Alias[:], t.Provider[:], digest.Uint64(t.Opened))
}

// Closes reports whether the terms end their deal. The owner may do that alone.
func (t *Terms) Closes() bool { return t.End == 0 }

// A Revision is one link in a deal's chain.
type Revision struct {
	_                 struct{} `cbor:",toarray"`
	Terms             Terms
	OwnerSignature    Signature // or the keeper's
	ProviderSignature Signature // zero if the terms close the deal
}

// CID names the revision.
func (r *Revision) CID() CID { return cidOf(r) }

// SignAsOwner adds the owner's signature.
func (r *Revision) SignAsOwner(network CID, key ed25519.PrivateKey) {
	r.OwnerSignature = sign(key, signed("revision-owner", network, &r.Terms))
}

// SignAsProvider adds the storage node's signature.
func (r *Revision) SignAsProvider(network CID, key ed25519.PrivateKey) {
	r.ProviderSignature = sign(key, signed("revision-provider", network, &r.Terms))
}

// CheckSignatures reports whether everyone who must sign the revision has, and a keeper only what the owner let it.
func (r *Revision) CheckSignatures(network CID) error {
	if r.Terms.Kept() {
		if err := r.checkKeeper(network); err != nil {
			return err
		}
	} else if !r.Terms.Volume.Owner.verifies(signed("revision-owner", network, &r.Terms), r.OwnerSignature) {
		return RuleSignatures.Errorf("the deal's owner did not sign revision %d", r.Terms.Number)
	}
	if r.Terms.Closes() {
		if r.ProviderSignature != (Signature{}) {
			return RuleSignatures.Errorf("a closing revision carries a second signature")
		}
		return nil
	}
	if !r.Terms.Provider.verifies(signed("revision-provider", network, &r.Terms), r.ProviderSignature) {
		return RuleSignatures.Errorf("the storage node did not sign revision %d", r.Terms.Number)
	}
	return nil
}

// An Update is all the revisions of one version of a volume, in deal ID order.
type Update []Revision

// CheckWhole reports whether the update is all the revisions of one attempt at that version of a volume.
func (u Update) CheckWhole(network CID, volume VolumeID, version uint64) error {
	if len(u) == 0 || len(u) != int(u[0].Terms.Version.Revised) {
		return RuleUpdate.Errorf("the update lacks some of its revisions")
	}
	first := &u[0].Terms
	if first.Version.Number != version {
		return RuleUpdate.Errorf("the update makes version %d of a volume whose next is %d", first.Version.Number, version)
	}
	if len(u) > 2*MaxVolumeDeals || first.Version.InForce > MaxVolumeDeals {
		return RuleLimit.Errorf("a volume has at most %d deals", MaxVolumeDeals)
	}
	for i := range u {
		t := &u[i].Terms
		// The manifest pointer is fresh in each of the owner's attempts, so two cannot be mixed. Any mix of a keeper's must be safe.
		if t.Volume != volume || t.Version != first.Version || !slices.Equal(t.Manifest, first.Manifest) ||
			t.Anchor.Volume != first.Anchor.Volume || (t.Anchor == Anchor{}) != (first.Anchor == Anchor{}) ||
			t.Keeper != first.Keeper || !t.Custody.equal(&first.Custody) {
			return RuleUpdate.Errorf("the revisions belong to different updates")
		}
		if i > 0 && u[i-1].Terms.Deal(network).Compare(t.Deal(network)) >= 0 {
			return RuleUpdate.Errorf("an update has one revision per deal, in deal order")
		}
	}
	return nil
}
