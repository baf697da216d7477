package p2p

import (
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
)

// KeepExpired is how long a storage node keeps the chunks of a deal that has run out, unless it is set otherwise or needs the room.
const KeepExpired = 30 * 24 * time.Hour

// An Offer is what a storage node has to give.
type Offer struct {
	_        struct{} `cbor:",toarray"`
	Free     uint64   // bytes
	MaxSlots uint64   // the longest term
}

// A PrepareRequest makes sure that a node has the powers of a shelf's key.
type PrepareRequest struct {
	_      struct{} `cbor:",toarray"`
	Access Access
	Powers []byte // empty to ask whether they are needed
}

// Bounds on the labels in one MissingRequest.
const (
	MaxChecked  = 1 << 16
	MaxScrubbed = 1 << 10
)

// A MissingRequest asks which of some labels a node lacks.
type MissingRequest struct {
	_      struct{} `cbor:",toarray"`
	Access Access
	Labels ledger.Labels
	Scrub  bool // read the chunks too, and count damaged ones as missing
}

// MaxTags bounds the labels in one TagsRequest.
const MaxTags = 4096

// A TagsRequest asks for what a shelf of AuditTags holds under some labels.
type TagsRequest struct {
	_      struct{} `cbor:",toarray"`
	Access Access
	Labels ledger.Labels
}

// MaxDamageRanges bounds the ranges in a DamageReport.
const MaxDamageRanges = 4096

// A DamageReport is what a node has found lost on a shelf, among the chunks that its deal needs.
type DamageReport struct {
	_      struct{} `cbor:",toarray"`
	Labels ledger.Labels
	More   bool // it has found too much to keep track of
}

// A SignRequest asks a node to sign terms.
type SignRequest struct {
	_              struct{} `cbor:",toarray"`
	Grant          ledger.Grant
	Terms          ledger.Terms
	OwnerSignature ledger.Signature
	Size           uint64 // the owner's view of the ledger, which the node waits to reach
	// Update is all of the version, without the storage nodes' signatures, if it must be safe.
	Update ledger.Update `codec:"later"`
}

type plainSignRequest SignRequest

// MarshalCBOR implements cbor.Marshaler.
func (r SignRequest) MarshalCBOR() ([]byte, error) { return codec.Trim(plainSignRequest(r)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (r *SignRequest) UnmarshalCBOR(data []byte) error {
	return codec.Pad(data, (*plainSignRequest)(r))
}

// The methods that storage nodes serve, besides uploads and downloads.
var (
	// MethodOffer asks what a node offers to an owner.
	MethodOffer = Method[ledger.Identity, Offer]{
		Name: "offer", MaxRequest: 64, MaxReply: 64, Timeout: 5 * time.Second,
		PerPeer: 4, Total: 64, PerSecond: 50,
	}
	// MethodPrepare replies whether the node has the powers.
	MethodPrepare = Method[PrepareRequest, bool]{
		Name: "prepare", MaxRequest: por.PowersSize + 1<<10, MaxReply: 1, Timeout: 30 * time.Second,
		PerPeer: 1, Total: 4, PerSecond: 50, bulk: true,
	}
	// MethodPowers replies with the powers, which a keeper cannot work out.
	MethodPowers = Method[Access, []byte]{
		Name: "powers", MaxRequest: 1 << 10, MaxReply: por.PowersSize + 16, Timeout: 30 * time.Second,
		PerPeer: 1, Total: 4, PerSecond: 10, bulk: true,
	}
	// MethodNotice replies with a leaving node's ledger.GiveNotice for a revision, and else with zeros.
	MethodNotice = Method[ledger.CID, ledger.Signature]{
		Name: "notice", MaxRequest: 64, MaxReply: 128, Timeout: 5 * time.Second,
		PerPeer: 8, Total: 32, PerSecond: 200,
	}
	// MethodMissing replies with the labels that the node lacks.
	MethodMissing = Method[MissingRequest, ledger.Labels]{
		Name: "missing", MaxRequest: 2 << 20, MaxReply: 2 << 20, Timeout: 2 * time.Minute,
		PerPeer: 1, Total: 8, PerSecond: 100,
	}
	// MethodDamage replies with what the node knows already. It reads no chunk.
	MethodDamage = Method[Access, DamageReport]{
		Name: "damage", MaxRequest: 1 << 10, MaxReply: 128 << 10, Timeout: 10 * time.Second,
		PerPeer: 4, Total: 16, PerSecond: 100,
	}
	// MethodRelease frees a shelf whose deal has run out.
	MethodRelease = Method[Access, None]{
		Name: "release", MaxRequest: 1 << 10, MaxReply: 1, Timeout: time.Minute,
		PerPeer: 2, Total: 8, PerSecond: 50,
	}
	// MethodTags replies with the audit tags, in the order of their labels.
	MethodTags = Method[TagsRequest, []dpos.AuditTag]{
		Name: "tags", MaxRequest: 128 << 10, MaxReply: 384 << 10, Timeout: time.Minute,
		PerPeer: 1, Total: 8, PerSecond: 100, bulk: true,
	}
	// MethodSign replies with the node's signature, its promise to keep and prove the chunks.
	MethodSign = Method[SignRequest, ledger.Signature]{
		Name: "sign", MaxRequest: 4 << 20, MaxReply: 128, Timeout: 5 * time.Minute,
		PerPeer: 2, Total: 16, PerSecond: 50,
	}
)
