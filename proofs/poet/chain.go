package poet

import (
	"crypto/sha256"

	"github.com/storna/storna/proofs/tree"
)

// chainPortable applies SHA-256 to value, steps times.
func chainPortable(value tree.Hash, steps uint32) tree.Hash {
	for range steps {
		value = sha256.Sum256(value[:])
	}
	return value
}
