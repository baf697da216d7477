// Package keyfile is the text form of a secret key.
package keyfile

import (
	"encoding/hex"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
)

// A Format is one kind of key file.
type Format struct {
	Kind string
	// Identity derives the public half. The file repeats it, which catches a mistyped secret.
	Identity func(seed [32]byte) string
}

type file struct {
	text.Header
	Identity string `json:"identity"`
	Secret   string `json:"secret"`
}

func (f Format) header() text.Header { return text.Header{Kind: f.Kind, Version: 1} }

// Encode returns the file for a seed.
func (f Format) Encode(seed [32]byte) []byte {
	return text.EncodeJSON(file{f.header(), f.Identity(seed), hex.EncodeToString(seed[:])})
}

// Decode reads what Encode returned. Its errors never quote the secret.
func (f Format) Decode(data []byte) (seed [32]byte, err error) {
	parsed, err := text.DecodeJSON[file](data, f.header())
	if err != nil {
		return seed, fault.Input(err)
	}
	raw, err := hex.DecodeString(parsed.Secret)
	if copy(seed[:], raw); err != nil || len(raw) != len(seed) || f.Identity(seed) != parsed.Identity {
		return [32]byte{}, fault.Inputf("its secret does not match its identity, so one of them is mistyped or damaged")
	}
	return seed, nil
}
