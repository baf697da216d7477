package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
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

func (c *Client) delegatedKeysOf(v *volume) (*keyring.Keys, error) {
	if v.Newest.Terms.Scheme != ledger.SchemeDelegated {
		return nil, fault.Inputf("volume %q is public, so it has no auditor's key, and `stornad receipt` lets anyone audit it", v.Root.Name)
	}
	return c.owner.KeysOf(&v.Newest.Terms)
}

// Grant returns the key that audits a delegated volume, from its last revocation on. All its auditors share it.
func (c *Client) Grant(ctx context.Context, name string) (AuditorKey, error) {
	v, err := c.dealer.Stored(ctx, name)
	if err != nil {
		return AuditorKey{}, err
	}
	k, err := c.delegatedKeysOf(v)
	if err != nil {
		return AuditorKey{}, err
	}
	receipt, err := c.receiptOf(ctx, v)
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
	v, release, err := c.dealer.ChangeStored(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	old, err := c.delegatedKeysOf(v)
	if err != nil {
		return nil, err
	}
	if len(v.Root.Behind) > 0 {
		return nil, fmt.Errorf("storage node %s missed a put, so the old key stays in force; revoke again after `stornad repair`", v.Root.Behind[0].Short())
	}
	d := dealing.Draft{Salt: v.Salt, Root: v.Root, Keys: c.owner.DelegatedKeys(v.ID, old.Delegated.Next()), Lists: transfer.Listings{}, Base: v.Record.Base}
	var total uint64
	for _, deal := range v.Deals {
		d.Lists[deal.Terms.Provider], total = transfer.ListingOf(deal), total+deal.Chunks()
	}
	t := c.dealer.Transfer(v)
	defer t.KeepHolds(ctx)()
	var done atomic.Uint64
	err = parallel.First(parallel.Try(len(v.Deals), len(v.Deals), func(i int) error {
		return retag(ctx, t, v.Deals[i], old, d.Keys, func(tags int) { c.progress(done.Add(uint64(tags))*auditTagSize, total*auditTagSize) })
	}))
	if err != nil {
		return nil, fmt.Errorf("%w; the old key stays in force. Revoke again when the node is back, or after `stornad repair`", err)
	}
	if v, err = c.dealer.Unchanged(ctx, t, v); err != nil {
		return nil, err
	}
	if len(v.Deals) != len(d.Lists) || slices.ContainsFunc(v.Deals, func(deal *ledger.Deal) bool { return d.Lists[deal.Terms.Provider].Ranges() == 0 }) {
		return nil, dealing.Conflictf("its deals changed in the meantime; run the command again")
	}
	if v, _, err = c.dealer.Commit(ctx, t, v, d, true); err != nil {
		return nil, err
	}
	return &RevokeResult{name, v.Newest.Admitted + 1, total}, nil
}

const auditTagSize = por.TagSize + dpos.SpareSize

func retag(ctx context.Context, t *transfer.Transfer, deal *ledger.Deal, old, next *keyring.Keys, rewrote func(tags int)) error {
	node := deal.Terms.Provider
	if err := t.Prepare(ctx, node, next); err != nil {
		return err
	}
	return t.SendAll(ctx, node, next.Shelves[1], func(send func(p2p.Chunk) error) error {
		for part := range deal.Labels.Split(p2p.MaxTags) {
			labels := slices.Collect(part.All())
			tags, err := transfer.Call(ctx, t, node, p2p.MethodTags, p2p.TagsRequest{Access: old.Shelves[1], Labels: part})
			if err != nil {
				return err
			}
			if tags, err = next.Delegated.Retag(old.Delegated, labels, tags); err != nil {
				return ledger.RuleProof.Errorf("%w, so replace it with `stornad repair --replace %s`", err, node)
			}
			for i, tag := range tags {
				if err := send(keyring.AuditChunk(labels[i], tag)); err != nil {
					return err
				}
			}
			rewrote(len(tags))
		}
		return nil
	})
}
