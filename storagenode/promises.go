package storagenode

import (
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
)

// A signing says how much a holds file knows of the node's signatures for its shelf.
type signing uint8

const (
	// signingUnknown is for a file that was lost, or is older than Promises. Any hold may go with a signature.
	signingUnknown signing = iota
	// signingNone says that no deal or signature has covered a chunk since the shelf was empty.
	signingNone
	// signingListed says that Promises has every signature that can still be admitted.
	signingListed
)

type plainHolds holds

// MarshalCBOR implements cbor.Marshaler.
func (h holds) MarshalCBOR() ([]byte, error) { return codec.Trim(plainHolds(h)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (h *holds) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainHolds)(h)) }

// openPromises returns the promises whose update the ledger can still admit.
func (h *holds) openPromises(state *ledger.State) []hold {
	return slices.DeleteFunc(slices.Clone(h.Promises), func(promise hold) bool {
		return !promise.needed(state, h.Shelf.Volume, false, nil)
	})
}

// addPromise notes that the node signs for the extents of labels in these terms.
func (h *holds) addPromise(state *ledger.State, labels ledger.Labels, terms *ledger.Terms) {
	h.Signing = signingListed
	h.Promises = updateHolds(h.openPromises(state), labels, func(promise *hold) {
		promise.Until = max(promise.Until, terms.AdmitBy)
		promise.Version = max(promise.Version, terms.Version.Number)
	})
}
