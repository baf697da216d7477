package p2p

import (
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// UploadSilence is how long after its last use a shelf is taken to belong to a running put.
const UploadSilence = 5 * time.Minute

// A LeftoversRequest selects some of an owner's leftovers on a storage node: chunks that were uploaded,
// and that no deal lists, no signature promises and no expired volume keeps. The owner is the grant's issuer.
type LeftoversRequest struct {
	_     struct{} `cbor:",toarray"`
	Grant ledger.Grant
	Size  uint64 // the owner's view of the ledger, which the node waits to reach
	// Only has the aliases of the volumes that are meant. If it is empty, all but those in Except are,
	// once their shelves have not been used for UploadSilence.
	Only, Except []tree.Hash
	// Keep has the labels that the owner still needs.
	Keep ledger.Labels
}

// Leftovers is the reply to a LeftoversRequest.
type Leftovers struct {
	_     struct{} `cbor:",toarray"`
	Bytes uint64
	// InUse says that some were not freed, because a request or an upload was using their shelf.
	InUse bool
}

var (
	// MethodLeftovers replies with the room that MethodDiscard would make. It changes nothing.
	MethodLeftovers = Method[LeftoversRequest, Leftovers]{
		Name: "leftovers", MaxRequest: 64 << 10, MaxReply: 16, Timeout: 15 * time.Second,
		PerPeer: 4, Total: 16, PerSecond: 50,
	}
	// MethodIdle says that the owner's upload to a shelf has ended, so that its leftovers need not await UploadSilence.
	MethodIdle = Method[Access, None]{
		Name: "idle", MaxRequest: 1 << 10, MaxReply: 1, Timeout: 15 * time.Second, PerPeer: 4, Total: 16, PerSecond: 50,
	}
	// MethodDiscard frees leftovers, and replies with the room that it made.
	MethodDiscard = Method[LeftoversRequest, Leftovers]{
		Name: "discard", MaxRequest: 4 << 20, MaxReply: 16, Timeout: time.Minute,
		PerPeer: 4, Total: 16, PerSecond: 50,
	}
)
