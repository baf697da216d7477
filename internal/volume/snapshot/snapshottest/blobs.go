// Package snapshottest keeps blobs in memory, for tests of what reads and writes snapshots.
package snapshottest

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"sync"

	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// Blobs is a snapshot.Sink and a snapshot.Source. It is safe for concurrent use.
type Blobs struct {
	mu               sync.Mutex
	blobs            map[snapshot.ID]blob
	reads, dataReads int
	added            uint64
}

type blob struct {
	data     []byte
	metadata bool
}

// New returns an empty store.
func New() *Blobs { return &Blobs{blobs: map[snapshot.ID]blob{}} }

// Add stores a blob, unless it is there already. It brings back one that was lost.
func (b *Blobs) Add(ctx context.Context, metadata bool, data []byte) (snapshot.ID, error) {
	if err := ctx.Err(); err != nil {
		return snapshot.ID{}, err
	}
	if len(data) > snapshot.MaxBlob {
		return snapshot.ID{}, fmt.Errorf("a blob of %d bytes is too large", len(data))
	}
	id := snapshot.ID(sha256.Sum256(data))
	if metadata {
		id[0] ^= 0xff
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, known := b.blobs[id]; !known {
		b.blobs[id] = blob{bytes.Clone(data), metadata}
		b.added += uint64(len(data))
	}
	return id, nil
}

// Get returns a blob, or a final *stripe.Hole if it is not there.
func (b *Blobs) Get(ctx context.Context, id snapshot.ID) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reads++
	found, known := b.blobs[id]
	if !known {
		return nil, &stripe.Hole{Err: fmt.Errorf("blob %v is lost", id), Final: true}
	}
	if !found.metadata {
		b.dataReads++
	}
	return found.data, nil
}

// Prefetch reads a blob at once.
func (b *Blobs) Prefetch(ctx context.Context, id snapshot.ID) func() ([]byte, error) {
	data, err := b.Get(ctx, id)
	return func() ([]byte, error) { return data, err }
}

// Lose drops a blob.
func (b *Blobs) Lose(id snapshot.ID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.blobs, id)
}

// Reads returns how many blobs were asked for.
func (b *Blobs) Reads() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.reads
}

// DataReads returns how many blobs of contents were read.
func (b *Blobs) DataReads() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.dataReads
}

// Added returns the bytes in the blobs that were new when they were added.
func (b *Blobs) Added() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.added
}

// Len returns how many blobs there are.
func (b *Blobs) Len() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.blobs)
}
