package storagenode

import (
	"errors"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
)

// A shelfKind says how the node checks what goes on a shelf. An upload comes before its deal,
// so it names a kind of shelf and no scheme.
type shelfKind struct {
	// checkPowers checks that powers belong to a shelf's key. It is nil for a kind that has none.
	checkPowers func(key []byte, powers *por.Powers) error
	// inspect returns the inspector for one upload.
	inspect func(store *powersStore, key []byte) (inspector, error)
}

// shelfKinds has every kind that the node accepts.
var shelfKinds = map[p2p.ShelfKind]shelfKind{
	p2p.PublicChunks:    {checkPowers: checkPublicPowers, inspect: inspectPublicChunks},
	p2p.DelegatedChunks: {checkPowers: dpos.CheckChunkPowers, inspect: inspectDelegatedChunks},
	p2p.AuditTags:       {checkPowers: dpos.CheckAuditPowers, inspect: inspectAuditTags},
	p2p.Segments:        {inspect: inspectSegments},
}

func hasPowers(shelf p2p.Shelf) bool { return shelfKinds[shelf.Kind].checkPowers != nil }

func checkPublicPowers(key []byte, powers *por.Powers) error {
	publicKey, err := por.ParsePublicKey(key)
	if err != nil {
		return err
	}
	return powers.Check(publicKey)
}

// An inspector checks the chunks of one upload, as far as their shelf's kind allows.
type inspector interface {
	add(p2p.Chunk) error
	// finish checks whatever add has put off.
	finish() error
}

// eachChunk is an inspector that checks every chunk as it arrives.
type eachChunk func(p2p.Chunk) error

func (check eachChunk) add(chunk p2p.Chunk) error { return check(chunk) }

func (eachChunk) finish() error { return nil }

// A tagInspector checks all the public tags of an upload in one batch.
type tagInspector struct {
	key    por.PublicKey
	powers *por.Powers
	tags   por.TagBatch
}

func (t *tagInspector) add(chunk p2p.Chunk) error {
	return t.tags.Add(chunk.Label, chunk.Data, chunk.Tag)
}

func (t *tagInspector) finish() error { return t.tags.Check(t.key, t.powers) }

func inspectPublicChunks(store *powersStore, key []byte) (inspector, error) {
	publicKey, err := por.ParsePublicKey(key)
	if err != nil {
		return nil, ledger.RuleKey.Errorf("%w", err)
	}
	powers, err := powersForUpload(store, key)
	if err != nil {
		return nil, err
	}
	return &tagInspector{key: publicKey, powers: powers}, nil
}

// inspectDelegatedChunks accepts any chunk, since checking a delegated tag takes a secret.
func inspectDelegatedChunks(store *powersStore, key []byte) (inspector, error) {
	if _, err := powersForUpload(store, key); err != nil {
		return nil, err
	}
	return eachChunk(func(p2p.Chunk) error { return nil }), nil
}

func inspectAuditTags(store *powersStore, key []byte) (inspector, error) {
	if _, err := powersForUpload(store, key); err != nil {
		return nil, err
	}
	return eachChunk(func(chunk p2p.Chunk) error {
		if len(chunk.Data) != dpos.SpareSize {
			return errors.New("it is not an audit tag")
		}
		return nil
	}), nil
}

func inspectSegments(_ *powersStore, key []byte) (inspector, error) {
	return eachChunk(func(chunk p2p.Chunk) error { return segment.Signed(chunk.Data).Check(key, chunk.Label) }), nil
}

// powersForUpload refuses an upload whose owner has not sent its key's powers first.
func powersForUpload(store *powersStore, key []byte) (*por.Powers, error) {
	powers, err := store.get(key)
	if err != nil {
		return nil, p2p.Conflict.Errorf("%w", err)
	}
	return powers, nil
}
