// Package storagenode is the storage role: it takes chunks from owners, signs for them, proves them in every slot,
// and frees them when no deal needs them any more.
//
// A [Node] keeps each volume's chunks on one or two shelves. A chunk stays on its shelf while the deal in force lists
// it, or while a hold covers it. Package chunks has the layout on disk.
//
// Start with node.go, and then follow a chunk:
//
//   - upload.go receives it, and kinds.go checks it.
//   - sign.go signs the deal that lists it, if room.go finds time in a slot to prove it.
//   - prover.go answers each slot's challenge. scheme.go has all that differs between proof schemes.
//   - serve.go hands it back, and scrub.go reads it from time to time to find damage.
//   - sweep.go frees it. expired.go keeps it for a while after its deal has run out.
package storagenode
