package lookup

import (
	"context"
	"slices"

	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/proofs/tree"
)

// A Volume is a volume's state under one verified head.
type Volume struct {
	*audit.Volume
	ID     ledger.VolumeID
	Head   *ledger.Head
	Record memory.Record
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
	return v.SameTop(other) && (!v.Live() || slices.Equal(v.Root.Holders, other.Root.Holders))
}

// SameTop reports whether two versions have the same chunks, wherever those lie.
func (v *Volume) SameTop(other *Volume) bool {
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
func (l *Ledger) ReceiptPins(ctx context.Context, v *Volume) ([]ledger.Pin, error) {
	if v.Version() == 1 {
		return v.Pins(), nil
	}
	reader, err := l.Read(ctx)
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

// Lapsed returns the volume's nodes that have no deal in force.
func (v *Volume) Lapsed() []ledger.Identity {
	return slices.DeleteFunc(root.NodesOf(v.Root.Holders), func(node ledger.Identity) bool { return v.Deal(node) != nil })
}

// TermEnd returns the last slot of a term that starts now. One slot goes to admitting it.
func (v *Volume) TermEnd(slots uint64) uint64 { return v.Head.Size + 1 + slots }

// HasTooFewDeals reports whether the deals that are in force and up to date cannot restore the volume.
func (v *Volume) HasTooFewDeals() bool {
	return v.Root.Survives(append(v.Lapsed(), v.Root.Behind...)...) < 0
}
