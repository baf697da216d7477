package client

import (
	"os"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/proofs/tree"
)

// What a home keeps for each volume, only to make a put quicker.
const (
	journalHint = "journal"
	stampsHint  = "stamps"
	restingHint = "resting"
	cacheHint   = "cache"
)

func (c *Client) cacheOf(v *volume) stripe.Cache {
	return stripe.Cache(c.dealer.Memory.Path(v.ID.Alias, cacheHint))
}

// A restingSource says that a source whose survey has this digest gives these contents.
type restingSource struct {
	_                struct{} `cbor:",toarray"`
	Survey, Contents tree.Hash
}

var restingFile = codec.File[restingSource]{Kind: "resting-source", Version: 1}

func (c *Client) rested(v *volume) restingSource {
	data, _ := text.ReadFile(c.dealer.Memory.Path(v.ID.Alias, restingHint), 1024)
	source, _ := restingFile.Decode(data)
	return source
}

func (c *Client) noteResting(v *volume, source restingSource) {
	_ = os.WriteFile(c.dealer.Memory.Path(v.ID.Alias, restingHint), restingFile.Encode(source), 0o600) // a torn one fails its checksum
}

func (c *Client) dropHints(v *volume) {
	for _, hint := range []string{journalHint, stampsHint, restingHint, cacheHint, dealing.LossKind} {
		durable.RemoveAll(c.dealer.Memory.Path(v.ID.Alias, hint))
	}
}
