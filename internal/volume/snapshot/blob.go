// Package snapshot keeps snapshots, folders and files as a Merkle DAG of blobs.
//
// Contents, long lists of pieces and large folders are all cut by content, so
// a small change anywhere makes few new blobs. The package knows nothing of
// where blobs lie, and trusts none that it reads.
package snapshot

import (
	"context"
	"errors"

	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/proofs/tree"
)

// An ID names a blob. The zero ID names none.
type ID = tree.Hash

// MaxBlob is the size that no blob exceeds.
const MaxBlob = 1280 << 10

// A Sink stores blobs. It is used from one goroutine.
type Sink interface {
	// Add stores a blob, unless it is stored already. It does not retain data.
	Add(ctx context.Context, metadata bool, data []byte) (ID, error)
}

// A Source fetches blobs and verifies their IDs. It is safe for concurrent
// use, and what it returns must not be modified. A *stripe.Hole concerns one
// blob; any other error ends the whole operation.
type Source interface {
	// Get returns one blob now.
	Get(ctx context.Context, id ID) ([]byte, error)
	// Prefetch starts to fetch a blob, and may block for room. The function
	// that it returns waits for the blob, and need not be called.
	Prefetch(ctx context.Context, id ID) func() ([]byte, error)
}

func isHole(err error) bool {
	_, ok := errors.AsType[*stripe.Hole](err)
	return ok
}
