package p2p

import (
	"time"

	"github.com/storna/storna/ledger"
)

// A KeptRequest asks a keeper about one of an owner's volumes.
type KeptRequest struct {
	_      struct{} `cbor:",toarray"`
	Grant  ledger.Grant
	Volume ledger.VolumeID
}

// Upkeep is a keeper's own word on what it has done for a volume.
type Upkeep struct {
	_                       struct{} `cbor:",toarray"`
	Rebuilt, Moved, Renewed uint64   // chunks, shares and terms
	RepairedMS              uint64   // the Unix time of the last repair, or 0
	Problem                 string
}

// MethodKept is served by keepers. One that does not take the owner's mandates refuses it as Denied.
var MethodKept = Method[KeptRequest, Upkeep]{
	Name: "kept", MaxRequest: 256, MaxReply: 2 << 10, Timeout: 5 * time.Second,
	PerPeer: 16, Total: 64, PerSecond: 200,
}
