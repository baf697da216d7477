package p2p

import (
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A LeftoversRequest selects some of an owner's leftovers on a storage node: chunks that were uploaded,
// and that no deal lists, no signature promises and no expired volume keeps. The owner is the grant's issuer.
type LeftoversRequest struct {
	_     struct{} `cbor:",toarray"`
	Grant ledger.Grant
	Size  uint64 // the owner's view of the ledger, which the node waits to reach
	// Only has the aliases of the volumes that are meant. If it is empty, all but those in Except are.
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
	// MethodDiscard frees leftovers, and replies with the room that it made.
	MethodDiscard = Method[LeftoversRequest, Leftovers]{
		Name: "discard", MaxRequest: 4 << 20, MaxReply: 16, Timeout: time.Minute,
		PerPeer: 4, Total: 16, PerSecond: 50,
	}
)
