//go:build !amd64 || purego

package poly

import "github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

func rowsOf([3]fr.Vector) []row { return nil }

func wideProducts([]row, ...[]byte) [3]fr.Element { panic("poly: there are no rows on this processor") }
