package client

import (
	"context"
	"errors"
	"strings"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/tree"
)

// An AuditorKey is the right to audit one delegated volume, until its owner
// revokes it. It cannot read the volume. A storage node that gets it can fool
// this auditor, though not the owner.
type AuditorKey struct{ file *auditorFile }

type auditorFile struct {
	text.Header
	Receipt ledger.Receipt `json:"receipt"`
	Secret  tree.Hash      `json:"secret"`
	// Check tells a mistyped secret from a revoked one.
	Check string `json:"check"`
}

var auditorHeader = text.Header{Kind: "auditor-key", Version: 1}

func (f *auditorFile) check() string {
	return tree.Hash(digest.Sum("auditor-key-check", f.Receipt.Volume.Alias[:], f.Secret[:])).String()[:16]
}

// Encode returns the key as a text file, which is a secret.
func (k AuditorKey) Encode() []byte { return text.EncodeJSON(k.file) }

// Receipt returns the receipt that the key includes.
func (k AuditorKey) Receipt() *ledger.Receipt { return &k.file.Receipt }

// Verifier returns the key for audit.Options.
func (k AuditorKey) Verifier() dpos.Verifier { return dpos.Auditor(k.file.Secret) }

// ParseAuditorKey reads what Encode returned.
func ParseAuditorKey(data []byte) (AuditorKey, error) {
	file, err := text.DecodeJSON[auditorFile](data, auditorHeader)
	if err == nil {
		err = file.Receipt.Check()
	}
	if err == nil && !strings.EqualFold(file.Check, file.check()) {
		err = errors.New("its secret does not match its check, so one of them is mistyped or damaged")
	}
	return AuditorKey{&file}, fault.Input(err)
}

// Grant returns the key that audits a delegated volume, from its last revocation on. All its auditors share it.
func (c *Client) Grant(ctx context.Context, name string) (AuditorKey, error) {
	v, err := c.dealer.Stored(ctx, name)
	if err != nil {
		return AuditorKey{}, err
	}
	k, err := c.manager.DelegatedKeys(v)
	if err != nil {
		return AuditorKey{}, err
	}
	receipt, err := c.auditor.Receipt(ctx, v)
	if err != nil {
		return AuditorKey{}, err
	}
	file := &auditorFile{Header: auditorHeader, Receipt: *receipt, Secret: tree.Hash(k.Delegated.Auditor())}
	file.Check = file.check()
	return AuditorKey{file}, nil
}

// RevokeResult says what a revocation did.
type RevokeResult struct {
	Volume string `json:"volume"`
	// From is the first slot that the old key cannot verify.
	From uint64 `json:"from"`
	Tags uint64 `json:"rewritten_tags"`
}

// Revoke replaces a delegated volume's auditor's key. It fetches each chunk's
// audit tag, checks it and rewrites it, and moves no data. It needs every node of the volume.
func (c *Client) Revoke(ctx context.Context, name string) (*RevokeResult, error) {
	revoked, err := c.manager.Revoke(ctx, name)
	if err != nil {
		return nil, err
	}
	return &RevokeResult{Volume: name, From: revoked.From, Tags: revoked.Tags}, nil
}
