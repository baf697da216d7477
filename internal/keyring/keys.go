package keyring

import (
	"bytes"
	"slices"
	"sync"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
)

// Keys are the owner's keys for one volume under one scheme.
type Keys struct {
	Scheme  ledger.SchemeID
	Public  []byte
	Shelves []p2p.Access
	Powers  map[p2p.ShelfKind]func() []byte

	tags      *por.SecretKey    // unless it is delegated
	Delegated *dpos.Tagger      // if it is
	Index     segment.SecretKey // if it is segmented
}

func (o *Owner) shelve(id ledger.VolumeID, k *Keys) *Keys {
	for _, shelf := range p2p.ShelvesOf(&ledger.Terms{Volume: id, Scheme: k.Scheme, Key: k.Public}) {
		k.Shelves = append(k.Shelves, p2p.Access{Grant: o.Grant, Shelf: shelf})
	}
	return k
}

// NewKeys returns the keys for a volume that takes up a scheme in this version.
func (o *Owner) NewKeys(id ledger.VolumeID, scheme ledger.SchemeID, version uint64) *Keys {
	if scheme == ledger.SchemeDelegated {
		// A network's versions never repeat, so no revoked key comes back, and a put that is run again finds its chunks.
		name := digest.Sum("delegated-name", o.network[:], id.Alias[:], digest.Uint64(version))
		return o.DelegatedKeys(id, o.Delegated.NewTagger([16]byte(name[:])))
	}
	k := &Keys{Scheme: scheme, tags: o.tags(), Public: o.tags().Public().Bytes(), Powers: map[p2p.ShelfKind]func() []byte{p2p.PublicChunks: o.powers}}
	if scheme == ledger.SchemeSegmented {
		k.Index = segment.NewSecretKey(o.secret.Derive("volume-index", id.Alias[:]))
		k.Public = k.Index.Public(k.tags.Public())
	}
	return o.shelve(id, k)
}

// DelegatedKeys returns the keys that go with a tagger.
func (o *Owner) DelegatedKeys(id ledger.VolumeID, tagger *dpos.Tagger) *Keys {
	return o.shelve(id, &Keys{Scheme: ledger.SchemeDelegated, Public: tagger.Key(), Delegated: tagger, Powers: map[p2p.ShelfKind]func() []byte{
		p2p.DelegatedChunks: sync.OnceValue(func() []byte { return tagger.ChunkPowers().Bytes() }),
		p2p.AuditTags:       sync.OnceValue(func() []byte { return tagger.AuditPowers().Bytes() }),
	}})
}

// KeysOf returns the keys of a volume's version.
func (o *Owner) KeysOf(terms *ledger.Terms) (*Keys, error) {
	if terms.Scheme != ledger.SchemeDelegated {
		return o.NewKeys(terms.Volume, terms.Scheme, 0), nil
	}
	tagger, err := o.Delegated.Tagger(terms.Key)
	if err != nil {
		return nil, fault.Input(err)
	}
	return o.DelegatedKeys(terms.Volume, tagger), nil
}

// Match reports whether terms are under these keys.
func (k *Keys) Match(terms *ledger.Terms) bool {
	return k.Scheme == terms.Scheme && bytes.Equal(k.Public, terms.Key)
}

// ChunkShelves returns the shelves that hold something under each chunk's label.
func (k *Keys) ChunkShelves() []p2p.Access {
	return slices.DeleteFunc(slices.Clone(k.Shelves), func(a p2p.Access) bool { return a.Shelf.Kind == p2p.Segments })
}

// Tag returns, for each chunk, what goes on each of the ChunkShelves. Several together cost little more than one.
func (k *Keys) Tag(labels []por.Label, chunks [][]byte) (shelved [][]p2p.Chunk, err error) {
	if k.Delegated == nil {
		tags, err := k.tags.Tags(labels, chunks)
		for i, tag := range tags {
			shelved = append(shelved, []p2p.Chunk{{Label: labels[i], Tag: tag, Data: chunks[i]}})
		}
		return shelved, err
	}
	for i, label := range labels {
		tag, audit, err := k.Delegated.Tag(label, chunks[i])
		if err != nil {
			return nil, err
		}
		shelved = append(shelved, []p2p.Chunk{{Label: label, Tag: tag, Data: chunks[i]}, AuditChunk(label, audit)})
	}
	return shelved, nil
}

// AuditChunk returns an audit tag as it lies on its shelf.
func AuditChunk(label por.Label, audit dpos.AuditTag) p2p.Chunk {
	return p2p.Chunk{Label: label, Tag: audit.Tag, Data: audit.Spare[:]}
}
