//go:build !amd64 || purego

package poet

import "github.com/storna/storna/proofs/tree"

// Accelerated reports whether the work runs on the SHA-NI loop.
func Accelerated() bool { return false }

func chain(value tree.Hash, steps uint32) tree.Hash { return chainPortable(value, steps) }
