package dealing

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A Draft is a volume's next version.
type Draft struct {
	Salt root.Salt
	Root *root.Root
	Keys *keyring.Keys // nil if every deal closes
	// Lists revises or opens a deal with each node. Deals with other nodes close, but for those left Alone.
	Lists transfer.Listings
	Alone []ledger.Identity
	End   uint64 // no term is shortened to it
	Base  tree.Hash
	// SameChunks says that the version adds none, so a node that will not sign can be left alone too.
	SameChunks bool
	// Custody, if set, replaces the volume's lock and mandates.
	Custody *ledger.Custody
	// Shares is what each node should hold, listed or not. Without it, those left alone keep the shares that they had.
	Shares transfer.Holdings

	anchor tree.Hash
	causes map[ledger.Identity]ledger.Cause
}

func (next *Draft) mayLeaveAlone(deal *ledger.Deal) bool {
	return next.SameChunks && deal != nil && next.Lists[deal.Terms.Provider].Equal(transfer.ListingOf(deal))
}

func digestOf(list transfer.Listing) tree.Hash {
	return ledger.Index{Labels: list.Labels, Table: list.Table}.Digest()
}

// terms returns the revisions' own parts, and how many of the deals left alone are behind.
func (next *Draft) terms(network ledger.CID, v *lookup.Volume) (update ledger.Update, behind int) {
	version := ledger.Version{Number: v.Version() + 1, InForce: uint32(len(next.Lists))}
	for _, deal := range v.Deals {
		node := deal.Terms.Provider
		if slices.Contains(next.Alone, node) {
			version.InForce++
			if slices.Contains(next.Root.Behind, node) {
				behind++
			}
			continue
		}
		list := next.Lists[node]
		terms := deal.Draft(list.Labels)
		if len(list.Table) > 0 {
			terms = deal.DraftTable(list.Table)
		}
		terms.End = max(terms.End, next.End)
		if list.Ranges() == 0 {
			terms.End, terms.Cause = 0, next.causes[node]
		}
		update = append(update, ledger.Revision{Terms: terms})
	}
	for node, list := range next.Lists {
		if v.Deal(node) == nil {
			terms := ledger.Terms{Volume: v.ID, Provider: node, Opened: version.Number, Previous: network, End: next.End, Labels: ledger.WholeTable(list.Table)}
			terms.Labels.Add = list.Labels
			update = append(update, ledger.Revision{Terms: terms})
		}
	}
	version.Revised = uint32(len(update))
	for i := range update {
		terms := &update[i].Terms
		terms.Version = version
		if next.Keys != nil {
			terms.Scheme, terms.Key = next.Keys.Scheme, next.Keys.Public
		}
		if next.anchor != (tree.Hash{}) {
			terms.Anchor = ledger.Anchor{Volume: next.anchor, Index: digestOf(next.Lists[terms.Provider])}
		}
	}
	slices.SortFunc(update, func(a, b ledger.Revision) int { return a.Terms.Deal(network).Compare(b.Terms.Deal(network)) })
	return update, behind
}

// revise returns the update, signed by the owner or the keeper.
func (d *Dealer) revise(v *lookup.Volume, next Draft) (ledger.Update, error) {
	update, behind := next.terms(d.Genesis.ID(), v)
	if len(update) == 0 {
		return nil, errors.New("no storage node of the volume can sign an update")
	}
	common := update[0].Terms
	if err := d.complete(&common, v, &next, behind); err != nil {
		return nil, err
	}
	for i := range update {
		terms := &update[i].Terms
		terms.Manifest, terms.Custody, terms.Keeper = common.Manifest, common.Custody, common.Keeper
		terms.AdmitBy = v.Head.Size + max(d.Genesis.Slots(time.Hour), 20)
		d.signRevision(&update[i])
	}
	return update, nil
}

// custody carries the lock and the mandates in force on. A volume that is removed, or stored anew under another key, has none.
func (next *Draft) custody(v *lookup.Volume) (ledger.Custody, error) {
	old := v.Custody()
	c := ledger.Custody{Lock: cmp.Or(next.Custody, old).Lock}
	for _, mandate := range cmp.Or(next.Custody, old).Mandates {
		if v.Head.Size <= mandate.Until {
			c.Mandates = append(c.Mandates, mandate)
		}
	}
	if c.IsZero() || len(next.Lists) == 0 || next.Salt != v.Salt {
		return ledger.Custody{}, nil
	}
	for place, node := range root.NodesOf(next.Root.Holders) {
		share := ledger.Share{Provider: node}
		switch list, listed := next.Lists[node]; {
		case listed:
			share.Index = digestOf(list)
		case v.Deal(node) != nil && !slices.Contains(next.Root.Behind, node):
			share.Index = v.Deal(node).Index().Digest()
		case next.Shares != nil:
			share.Index = digestOf(transfer.Listing{Labels: next.Shares[node]})
		case place < len(old.Shares):
			share.Index = old.Shares[place].Index
		default:
			return c, fmt.Errorf("the share of storage node %s is not known; run `stornad repair` first", node.Short())
		}
		c.Shares = append(c.Shares, share)
	}
	return c, nil
}
