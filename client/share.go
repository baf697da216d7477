package client

import (
	"context"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A Share is the right to read one volume, with all its snapshots, earlier and later,
// until it is removed. It cannot change the volume or open any other.
type Share struct{ file *shareFile }

type shareFile struct {
	text.Header
	Receipt ledger.Receipt `json:"receipt"`
	Key     tree.Hash      `json:"read_key"`
}

var shareHeader = text.Header{Kind: "share", Version: 1}

// Share returns the right to read the named volume. It refuses one that holds the owner's key.
func (c *Client) Share(ctx context.Context, name string) (Share, error) {
	v, err := c.dealer.Stored(ctx, name)
	if err == nil {
		err = c.reader.RefuseKey(ctx, v)
	}
	if err != nil {
		return Share{}, err
	}
	receipt, err := c.auditor.Receipt(ctx, v)
	if err != nil {
		return Share{}, err
	}
	return Share{&shareFile{shareHeader, *receipt, tree.Hash(v.Key)}}, nil
}

// Encode returns the share as a text file, which is a secret.
func (s Share) Encode() []byte { return text.EncodeJSON(s.file) }

// Receipt returns the right to audit, which a share includes.
func (s Share) Receipt() *ledger.Receipt { return &s.file.Receipt }

// ParseShare reads what Encode returned.
func ParseShare(data []byte) (Share, error) {
	file, err := text.DecodeJSON[shareFile](data, shareHeader)
	if err == nil {
		err = file.Receipt.Check()
	}
	return Share{&file}, fault.Input(err)
}

// OpenShare is Open for a shared volume. It needs no secret.
func (c *Client) OpenShare(ctx context.Context, share Share) (*Snapshot, error) {
	h, err := c.SharedHistory(ctx, share)
	if err != nil {
		return nil, err
	}
	return h.listed(ctx)
}

// SharedHistory is History for a shared volume. It needs no secret.
func (c *Client) SharedHistory(ctx context.Context, share Share) (*History, error) {
	receipt := share.Receipt()
	if err := c.dealer.Genesis.CheckNetwork(receipt.Network); err != nil {
		return nil, fault.Input(err)
	}
	return c.historyOf(c.reader.Shared(ctx, receipt, stripe.Key(share.file.Key)))
}
