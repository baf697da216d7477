package dealing

import (
	"context"
	"errors"
	"slices"

	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// A Volume is a volume's state under one verified head.
type Volume struct {
	*audit.Volume
	ID     ledger.VolumeID
	Head   *ledger.Head
	Record Record
	// The rest is set if the volume ever had a version.
	Salt root.Salt
	Key  stripe.Key
	Root *root.Root
	Code *stripe.Code
	// Unreadable is why the newest pointer does not open. Root then has only a name, unless the volume is Opened.
	Unreadable error
}

// Live reports whether the volume has a deal in force.
func (v *Volume) Live() bool { return len(v.Deals) > 0 }

// Expired reports whether the volume's last deals ran out, rather than being closed.
func (v *Volume) Expired() bool {
	return v.Newest != nil && !v.Live() && v.Newest.Terms.Version.InForce > 0
}

// Contents identifies what the volume holds; renewals and repairs leave it alone.
func (v *Volume) Contents() tree.Hash {
	if !v.Live() {
		return tree.Hash{}
	}
	return v.Root.Contents
}

// SameChunks reports whether two versions have the same chunks in the same places.
func (v *Volume) SameChunks(other *Volume) bool {
	return v.sameTop(other) && (!v.Live() || slices.Equal(v.Root.Holders, other.Root.Holders))
}

func (v *Volume) sameTop(other *Volume) bool {
	return v.Live() == other.Live() && v.Contents() == other.Contents() && (!v.Live() || v.Root.SameTop(other.Root))
}

// Deal returns the deal in force with a node, or nil.
func (v *Volume) Deal(node ledger.Identity) *ledger.Deal {
	if at := slices.IndexFunc(v.Deals, func(d *ledger.Deal) bool { return d.Terms.Provider == node }); at >= 0 {
		return v.Deals[at]
	}
	return nil
}

// Ends returns the last slots of the deal that ends first and of the one that ends last.
func (v *Volume) Ends() (first, last uint64) {
	first = v.Newest.LastSlot()
	for _, deal := range v.Ended {
		first = max(first, deal.LastSlot())
	}
	for i, deal := range v.Deals {
		if i == 0 || deal.Terms.End < first {
			first = deal.Terms.End
		}
		last = max(last, deal.Terms.End)
	}
	return first, max(first, last)
}

// Pins returns what keeps a peer from showing an older version.
func (v *Volume) Pins() []ledger.Pin { return v.pinsWith(v.Ended) }

func (v *Volume) pinsWith(ended []*ledger.Deal) (pins []ledger.Pin) {
	for _, deal := range v.Deals {
		pins = append(pins, deal.Pin())
	}
	// If the volume was ever revived, its oldest deal makes a receipt's audits start before the gap.
	for _, deal := range []*ledger.Deal{v.Newest, v.oldest(ended)} {
		if deal != nil && !slices.Contains(pins, deal.Pin()) {
			pins = append(pins, deal.Pin())
		}
	}
	return pins
}

// ReceiptPins is Pins with no trust in one peer's list of ended deals. Without the oldest, an audit would start after a gap.
func (d *Dealer) ReceiptPins(ctx context.Context, v *Volume) ([]ledger.Pin, error) {
	if v.Version() == 1 {
		return v.Pins(), nil
	}
	reader, err := d.Read(ctx)
	if err != nil {
		return nil, err
	}
	ended, err := reader.Ended(ctx, v.ID, v.Pins())
	if err != nil {
		return nil, err
	}
	return v.pinsWith(ended), nil
}

// oldest returns the first ended deal that held this very volume, and not an earlier one of its name, or nil.
func (v *Volume) oldest(ended []*ledger.Deal) *ledger.Deal {
	for _, deal := range slices.Backward(ended) {
		if salt, err := root.SaltOf(deal.Terms.Manifest); err == nil && salt == v.Salt {
			return deal
		}
	}
	return nil
}

// Transfer begins one for a volume.
func (d *Dealer) Transfer(v *Volume) *transfer.Transfer {
	return transfer.New(d.Link, v.ID, v.Head, v.Volume)
}

// Fetcher returns the fetcher for a volume that is in force, or has expired.
func (d *Dealer) Fetcher(t *transfer.Transfer, v *Volume) *transfer.Fetcher {
	from := transfer.Source{Code: v.Code, Holders: v.Root.Holders, Shelf: p2p.ShelvesOf(&v.Newest.Terms)[0].ID(), Failing: slices.Concat(v.Missing, v.Root.Behind)}
	if v.Live() {
		from.Failing = append(from.Failing, v.Lapsed()...)
	}
	// A node whose deal ran out lately may still have its chunks, even if it does not answer.
	from.Lapsed = slices.DeleteFunc(v.Lapsed(), func(node ledger.Identity) bool {
		return slices.ContainsFunc(v.Ended, func(deal *ledger.Deal) bool {
			return deal.Terms.Provider == node && !deal.Terms.Closes() && v.Head.Size <= deal.Terms.End+d.Genesis.Slots(p2p.KeepExpired)
		})
	})
	from.Superseded = func(ctx context.Context) bool {
		now, err := d.Reread(ctx, v)
		return errors.Is(err, root.ErrKey) || err == nil && now.Version() >= v.Version() && !now.SameChunks(v)
	}
	return t.NewFetcher(from)
}

// Lapsed returns the volume's nodes that have no deal in force.
func (v *Volume) Lapsed() []ledger.Identity {
	return slices.DeleteFunc(root.NodesOf(v.Root.Holders), func(node ledger.Identity) bool { return v.Deal(node) != nil })
}
