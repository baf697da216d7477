// Package bloblog is a volume's middle layer. It appends blobs to stripes, keeps
// the index from each blob to its place, and prunes the blobs that nothing needs.
package bloblog

import (
	"context"
	"errors"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

const (
	contentsStream               = stripe.Once
	metadataStream stripe.Stream = 1
	indexStream    stripe.Stream = 2
)

const (
	cachedPages = 6000 // 35 MB: most of the index of a million blobs
	// Small files recur, far from where they were first stored.
	cachedBlobs, smallBlob = 2048, 4 << 10
	maxRuns                = 64
)

// A Log is one version of a volume's blobs. Reading is safe for concurrent use; writing is for one goroutine.
type Log struct {
	store *stripe.Store
	keys  *keys
	runs  []*run // oldest first
	root  []byte
	pages *lru.Cache[ID, []byte]
	blobs *lru.Cache[ID, []byte]
	writing
}

type note struct {
	_    struct{} `cbor:",toarray"`
	Runs []run
	Root []byte
}

func invalid(err error) error {
	return ledger.RuleEncoding.Errorf("the volume's index is invalid: %w", err)
}

// Open returns the log in a store, which may be new.
func Open(store *stripe.Store, readKey stripe.Key) (*Log, error) {
	l := &Log{store: store, keys: newKeys(readKey), writing: writing{fresh: map[ID]stripe.Place{}, tuning: defaultTuning}}
	l.pages, _ = lru.New[ID, []byte](cachedPages) // the sizes are positive
	l.blobs, _ = lru.New[ID, []byte](cachedBlobs)
	if len(store.Note()) == 0 {
		return l, nil
	}
	plain, err := l.keys.decrypt(ID{}, append([]byte(nil), store.Note()...))
	if err != nil {
		return nil, invalid(err)
	}
	n, err := codec.Decode[note](plain)
	if err != nil {
		return nil, invalid(err)
	}
	for i := range n.Runs {
		if len(n.Runs) > maxRuns || !n.Runs[i].valid(store.Code().Capacity()) {
			return nil, invalid(errors.New("a run is malformed"))
		}
		l.runs = append(l.runs, &n.Runs[i])
	}
	l.root = n.Root
	return l, nil
}

// Root returns what the layer above left with this version.
func (l *Log) Root() []byte { return l.root }

// Locate returns where a blob is. If it is nowhere, the error is a final hole.
func (l *Log) Locate(ctx context.Context, id ID) (stripe.Place, error) {
	if _, waiting := l.fresh[id]; waiting {
		if err := l.drain(ctx, 0); err != nil {
			return stripe.Place{}, err
		}
		if place, ok := l.fresh[id]; ok {
			return place, nil
		}
	}
	found, err := l.search(ctx, id)
	return found.place, err
}

// Get returns a blob.
func (l *Log) Get(ctx context.Context, id ID) ([]byte, error) { return l.begin(ctx, id, false)() }

// Prefetch starts to read a blob, among others in order.
func (l *Log) Prefetch(ctx context.Context, id ID) func() ([]byte, error) {
	return inBackground(l.begin(ctx, id, true))
}

// inBackground runs wait at once, so that blobs are opened on every core.
func inBackground(wait func() ([]byte, error)) func() ([]byte, error) {
	var data []byte
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		data, err = wait()
	}()
	return func() ([]byte, error) {
		<-done
		return data, err
	}
}

func (l *Log) begin(ctx context.Context, id ID, bulk bool) func() ([]byte, error) {
	if data, ok := l.blobs.Get(id); ok {
		return func() ([]byte, error) { return data, nil }
	}
	place, err := l.Locate(ctx, id)
	if err != nil {
		return func() ([]byte, error) { return nil, err }
	}
	wait := l.beginEntry(ctx, entry{id, place}, bulk)
	return func() ([]byte, error) {
		data, err := wait()
		if err == nil && len(data) <= smallBlob {
			l.blobs.Add(id, data)
		}
		return data, err
	}
}

func (l *Log) beginEntry(ctx context.Context, e entry, bulk bool) func() ([]byte, error) {
	return l.beginSealed(ctx, e, bulk, func(sealed []byte) ([]byte, error) { return l.keys.open(e, sealed) })
}

// beginSealed reads metadata a second time if accept refuses it, since the cache may be at fault.
func (l *Log) beginSealed(ctx context.Context, e entry, bulk bool, accept func(sealed []byte) ([]byte, error)) func() ([]byte, error) {
	wait, err := l.store.Begin(ctx, e.place, bulk)
	return func() (data []byte, _ error) {
		for again := e.place.Stream != contentsStream; err == nil; again = false {
			if data, err = wait(); err != nil {
				break
			}
			if data, err = accept(data); err == nil {
				return data, nil
			} else if !again {
				return nil, stripe.Lost(err)
			}
			l.store.Evict(ctx, e.place)
			wait, err = l.store.Begin(ctx, e.place, false)
		}
		return nil, err
	}
}
