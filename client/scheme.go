package client

import (
	"bytes"
	"cmp"
	"slices"
	"sync"

	"github.com/storna/storna/internal/digest"
	"github.com/storna/storna/internal/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
)

// A Scheme says who can verify a volume's answers.
type Scheme string

// The schemes.
const (
	// Public answers are verified by the time nodes, and by anyone with a receipt.
	Public Scheme = "public"
	// Delegated answers are only recorded. The owner verifies them, or an auditor with an AuditorKey. Tagging is far cheaper.
	Delegated Scheme = "delegated"
)

// An Index says how the ledger lists a volume's chunks.
type Index string

// The indexes.
const (
	// Ranges lists runs of labels, and grows with the edits.
	Ranges Index = "ranges"
	// Segmented lists ten bytes for up to a thousand chunks, however they are edited. Answers are larger.
	Segmented Index = "segmented"
)

func namesOf(id ledger.SchemeID) (Scheme, Index) {
	switch id {
	case ledger.SchemeDelegated:
		return Delegated, Ranges
	case ledger.SchemeSegmented:
		return Public, Segmented
	}
	return Public, Ranges
}

// schemeID returns what the options make of a volume's present scheme.
func (o PutOptions) schemeID(present ledger.SchemeID) (ledger.SchemeID, error) {
	scheme, index := namesOf(present)
	switch scheme, index = cmp.Or(o.Scheme, scheme), cmp.Or(o.Index, index); {
	case scheme != Public && scheme != Delegated:
		return 0, fault.Inputf("%q is not a scheme; choose %s or %s", scheme, Public, Delegated)
	case index != Ranges && index != Segmented:
		return 0, fault.Inputf("%q is not an index; choose %s or %s", index, Ranges, Segmented)
	case scheme == Delegated && index == Segmented:
		return 0, fault.Inputf("a volume cannot be both delegated and segmented; pass --scheme %s or --index %s", Public, Ranges)
	case scheme == Delegated:
		return ledger.SchemeDelegated, nil
	case index == Segmented:
		return ledger.SchemeSegmented, nil
	}
	return ledger.SchemePublic, nil
}

// keys are the owner's keys for one volume under one scheme.
type keys struct {
	scheme  ledger.SchemeID
	public  []byte
	shelves []p2p.Access
	powers  map[p2p.ShelfKind]func() []byte

	tags      *por.SecretKey    // unless it is delegated
	delegated *dpos.Tagger      // if it is
	index     segment.SecretKey // if it is segmented
}

func (o *owner) shelve(id ledger.VolumeID, k *keys) *keys {
	for _, shelf := range p2p.ShelvesOf(&ledger.Terms{Volume: id, Scheme: k.scheme, Key: k.public}) {
		k.shelves = append(k.shelves, p2p.Access{Grant: o.grant, Shelf: shelf})
	}
	return k
}

// newKeys returns the keys for a volume that takes up a scheme in this version.
func (o *owner) newKeys(id ledger.VolumeID, scheme ledger.SchemeID, version uint64) *keys {
	if scheme == ledger.SchemeDelegated {
		// A network's versions never repeat, so no revoked key comes back, and a put that is run again finds its chunks.
		name := digest.Sum("delegated-name", o.network[:], id.Alias[:], digest.Uint64(version))
		return o.delegatedKeys(id, o.delegated.NewTagger([16]byte(name[:])))
	}
	k := &keys{scheme: scheme, tags: o.tags(), public: o.tags().Public().Bytes(), powers: map[p2p.ShelfKind]func() []byte{p2p.PublicChunks: o.powers}}
	if scheme == ledger.SchemeSegmented {
		k.index = segment.NewSecretKey(o.secret.Derive("volume-index", id.Alias[:]))
		k.public = k.index.Public(k.tags.Public())
	}
	return o.shelve(id, k)
}

func (o *owner) delegatedKeys(id ledger.VolumeID, tagger *dpos.Tagger) *keys {
	return o.shelve(id, &keys{scheme: ledger.SchemeDelegated, public: tagger.Key(), delegated: tagger, powers: map[p2p.ShelfKind]func() []byte{
		p2p.DelegatedChunks: sync.OnceValue(func() []byte { return tagger.ChunkPowers().Bytes() }),
		p2p.AuditTags:       sync.OnceValue(func() []byte { return tagger.AuditPowers().Bytes() }),
	}})
}

// keysOf returns the keys of a volume's newest version.
func (o *owner) keysOf(v *volume) (*keys, error) {
	terms := &v.Newest.Terms
	if terms.Scheme != ledger.SchemeDelegated {
		return o.newKeys(v.id, terms.Scheme, 0), nil
	}
	tagger, err := o.delegated.Tagger(terms.Key)
	if err != nil {
		return nil, fault.Input(err)
	}
	return o.delegatedKeys(v.id, tagger), nil
}

func (k *keys) match(terms *ledger.Terms) bool {
	return k.scheme == terms.Scheme && bytes.Equal(k.public, terms.Key)
}

// chunkShelves returns the shelves that hold something under each chunk's label.
func (k *keys) chunkShelves() []p2p.Access {
	return slices.DeleteFunc(slices.Clone(k.shelves), func(a p2p.Access) bool { return a.Shelf.Kind == p2p.Segments })
}

// tag returns what goes on each of the chunkShelves for one chunk.
func (k *keys) tag(label por.Label, data []byte) ([]p2p.Chunk, error) {
	if k.delegated == nil {
		tag, err := k.tags.Tag(label, data)
		return []p2p.Chunk{{Label: label, Tag: tag, Data: data}}, err
	}
	tag, audit, err := k.delegated.Tag(label, data)
	return []p2p.Chunk{{Label: label, Tag: tag, Data: data}, auditChunk(label, audit)}, err
}

func auditChunk(label por.Label, audit dpos.AuditTag) p2p.Chunk {
	return p2p.Chunk{Label: label, Tag: audit.Tag, Data: audit.Spare[:]}
}
