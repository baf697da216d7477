package ledger

import (
	"bytes"
	"crypto/ed25519"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/tree"
)

const (
	// MaxMandates bounds a volume's keepers.
	MaxMandates = 4
	// LockGrace is how many slots in a row a locked volume's deal must have missed before its share may move.
	LockGrace = 24
	// MaxMoves bounds the deals that keepers, and updates under a lock, open in a volume's life. Past MaxClaimDeals nobody could look it up.
	MaxMoves = MaxClaimDeals / 4

	maxSealedKey = 128
)

// A Custody is an owner's word on who else may update a volume, and on what nobody may. It needs format 2 and SchemePublic.
// Every revision of a version has the same, and only the owner changes it.
type Custody struct {
	_        struct{} `cbor:",toarray"`
	Lock     Lock
	Mandates []Mandate
	// Shares, Manifest and Key are the volume as the owner left it, to which a keeper is held.
	Shares    []Share
	Manifest  tree.Hash
	Key       tree.Hash
	Signature Signature
}

// A Lock lets only safe updates in, up to slot Until. Version is the one that began it, which no slot before Since admitted.
type Lock struct {
	_                     struct{} `cbor:",toarray"`
	Version, Since, Until uint64
}

// Holds reports whether the lock binds what a slot admits.
func (l Lock) Holds(slot uint64) bool { return l.Version > 0 && slot <= l.Until }

// A Mandate lets a keeper make safe updates, up to slot Until.
type Mandate struct {
	_      struct{} `cbor:",toarray"`
	Keeper Identity
	Until  uint64
	// Grace is how many slots in a row a deal must have missed before the keeper may move its share.
	Grace     uint64
	RepairKey []byte // encrypted to the keeper
}

// A Share is all that one storage node should hold, and the node that the owner chose for it.
type Share struct {
	_        struct{} `cbor:",toarray"`
	Provider Identity
	Index    tree.Hash // the digest of an Index
}

// IsZero reports whether the volume has neither lock nor keeper.
func (c *Custody) IsZero() bool {
	return c.Lock == Lock{} && len(c.Mandates)+len(c.Shares) == 0 && c.Manifest == tree.Hash{} && c.Key == tree.Hash{} && c.Signature == Signature{}
}

func (c *Custody) equal(other *Custody) bool {
	return bytes.Equal(codec.Encode(c), codec.Encode(other))
}

// Mandate returns the one under which a slot may admit a keeper's update, or nil.
func (c *Custody) Mandate(keeper Identity, slot uint64) *Mandate {
	if at := slices.IndexFunc(c.Mandates, func(m Mandate) bool { return m.Keeper == keeper && slot <= m.Until }); at >= 0 {
		return &c.Mandates[at]
	}
	return nil
}

// Names reports whether a node has a mandate, ended or not.
func (c *Custody) Names(node Identity) bool { return c.Mandate(node, 0) != nil }

// Whole reports whether a deal whose index has this digest lists all of a share.
func (c *Custody) Whole(index tree.Hash) bool { return c.shareWith(index) >= 0 }

func (c *Custody) shareWith(index tree.Hash) int {
	return slices.IndexFunc(c.Shares, func(s Share) bool { return s.Index == index })
}

// shareOf returns the place of a deal's share, or -1. A deal that missed the owner's update goes by its node.
func (c *Custody) shareOf(h *Holding) int {
	if at := c.shareWith(h.Index); at >= 0 {
		return at
	}
	return slices.IndexFunc(c.Shares, func(s Share) bool { return s.Provider == h.Provider })
}

// HasKey reports whether this is the volume's key for proofs.
func (c *Custody) HasKey(scheme SchemeID, key []byte) bool { return c.Key == keyDigest(scheme, key) }

func keyDigest(scheme SchemeID, key []byte) tree.Hash {
	return digest.Sum("key", []byte{byte(scheme)}, key)
}

func manifestDigest(pointer []byte) tree.Hash { return digest.Sum("manifest", pointer) }

func (c Custody) message(network CID, volume VolumeID) []byte {
	c.Signature = Signature{}
	return signed("custody", network, struct {
		_       struct{} `cbor:",toarray"`
		Volume  VolumeID
		Custody Custody
	}{Volume: volume, Custody: c})
}

// Signed returns the custody for the version that has these terms.
func (c Custody) Signed(network CID, t *Terms, owner ed25519.PrivateKey) Custody {
	c.Manifest, c.Key = manifestDigest(t.Manifest), keyDigest(t.Scheme, t.Key)
	c.Signature = sign(owner, c.message(network, t.Volume))
	return c
}

// Kept reports whether a keeper signs the terms, in the owner's place.
func (t *Terms) Kept() bool { return t.Keeper != Identity{} }

// SignAsKeeper adds a keeper's signature, in the owner's place.
func (r *Revision) SignAsKeeper(network CID, key ed25519.PrivateKey) {
	r.OwnerSignature = sign(key, signed("revision-keeper", network, &r.Terms))
}

// checkKeeper needs no earlier revision: the owner's signature on the custody stands for the manifest, the key and the labels.
func (r *Revision) checkKeeper(network CID) error {
	t, c := &r.Terms, &r.Terms.Custody
	switch {
	case !t.Keeper.verifies(signed("revision-keeper", network, t), r.OwnerSignature):
		return RuleSignatures.Errorf("the keeper did not sign revision %d", t.Number)
	case !c.Names(t.Keeper) || !t.Volume.Owner.verifies(c.message(network, t.Volume), c.Signature):
		return RuleSignatures.Errorf("the deal's owner gave keeper %s no mandate", t.Keeper.Short())
	case c.Manifest != manifestDigest(t.Manifest) || !c.HasKey(t.Scheme, t.Key):
		return RuleSafe.Errorf("a keeper cannot change a volume's manifest or key")
	case !t.Closes() && !c.Whole(t.Anchor.Index):
		return RuleSafe.Errorf("a keeper can give a deal only the labels of a share that the owner signed")
	}
	return nil
}

func (t *Terms) checkCustody() error {
	c := &t.Custody
	switch {
	case c.IsZero() && t.Cause == Cause{}:
		return nil
	case t.Anchor == Anchor{} || t.Scheme != SchemePublic:
		return RuleSafe.Errorf("keepers and locks need anchors, and the default scheme")
	case len(c.Mandates) > MaxMandates || len(c.Shares) > MaxVolumeDeals || slices.ContainsFunc(c.Mandates, func(m Mandate) bool { return len(m.RepairKey) > maxSealedKey }):
		return RuleLimit.Errorf("a volume has at most %d keepers, each with a key of %d bytes, and %d shares", MaxMandates, maxSealedKey, MaxVolumeDeals)
	}
	return nil
}

// Mandated lists, in order, the volumes for which the open slot may admit a keeper's update.
func (s *State) Mandated(keeper Identity) (volumes []VolumeID) {
	for id := range s.versions {
		if custody := s.Volume(id).State.Custody; custody.Mandate(keeper, s.Size()) != nil {
			volumes = append(volumes, id)
		}
	}
	slices.SortFunc(volumes, VolumeID.Compare)
	return volumes
}
