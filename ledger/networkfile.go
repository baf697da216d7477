package ledger

import (
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
)

// A NetworkFile is network.json, for a verifier that dials nobody. p2p.Network also checks its addresses.
type NetworkFile struct {
	Genesis   *Genesis `json:"genesis"`
	Bootstrap []string `json:"bootstrap"`
}

type namedNetwork struct {
	text.Header
	ID CID `json:"id"`
	NetworkFile
}

var networkHeader = text.Header{Kind: "network", Version: 1}

// Encode returns the JSON file.
func (n NetworkFile) Encode() []byte {
	return text.EncodeJSON(namedNetwork{networkHeader, n.Genesis.ID(), n})
}

// ParseNetworkFile reads what Encode returned, and checks the genesis.
func ParseNetworkFile(data []byte) (NetworkFile, error) {
	file, err := text.DecodeJSON[namedNetwork](data, networkHeader)
	switch {
	case err != nil:
		return NetworkFile{}, fault.Input(err)
	case file.Genesis == nil:
		return NetworkFile{}, fault.Inputf("it has no genesis")
	case file.Genesis.Check() != nil:
		return NetworkFile{}, fault.Input(file.Genesis.Check())
	case file.Genesis.ID() != file.ID:
		return NetworkFile{}, fault.Inputf("its genesis does not match its id; only the bootstrap list may be edited")
	}
	return file.NetworkFile, nil
}
