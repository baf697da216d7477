package lookup

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/proofs/tree"
)

// KeepsVersions reports whether the deals hold every version since a lock began. They do until the first put after it.
func (v *Volume) KeepsVersions() bool { return v.Custody().Lock.Version > 0 && v.Live() }

// errMisplaced reports a root that only a thief can have sealed.
var errMisplaced = errors.New("its list of storage nodes leaves out one that has a deal")

// checkHolders refuses a root that would hide one of a locked volume's nodes from a repair.
func (v *Volume) checkHolders(r *root.Root) error {
	for _, deal := range v.Deals {
		if v.Locked() && !slices.Contains(r.Holders, deal.Terms.Provider) {
			return errMisplaced
		}
	}
	return nil
}

// A LockedVersion is one that a lock keeps. It is only for reading, and has stand-ins for deals.
type LockedVersion struct {
	*Volume
	Admitted time.Time
	// Origins are its holders before any share moved.
	Origins []ledger.Identity
}

// follow gives the columns of the deals that an update closes to those that it opens. What else these list may be a thief's.
func (v *LockedVersion) follow(update ledger.Update) {
	var opened []*ledger.Deal
	var closed []ledger.Identity
	for i := range update {
		if t := &update[i].Terms; t.Closes() {
			closed = append(closed, t.Provider)
		} else if t.Number == 0 {
			opened = append(opened, &ledger.Deal{Terms: *t, Labels: t.Labels.Add})
		}
	}
	before := v.Root.Holders
	v.Root.Follow(opened)
	for column, node := range before {
		if !slices.Contains(closed, node) {
			v.Root.Holders[column] = node
		}
	}
}

// lockedVersions returns each version with chunks of its own since the volume's lock began, oldest first.
// One is left out if its pointer does not open, or names a node that has had no deal.
func lockedVersions(ctx context.Context, reader *audit.Reader, id ledger.VolumeID, keyFor keySource) ([]*LockedVersion, error) {
	return openLockedVersions(ctx, reader, id, func(v *Volume, pointer []byte) error { return v.open(pointer, keyFor) })
}

// An opener sets a volume's root and code from a pointer.
type opener func(v *Volume, pointer []byte) error

func openLockedVersions(ctx context.Context, reader *audit.Reader, id ledger.VolumeID, open opener) (versions []*LockedVersion, err error) {
	seen, dealt := map[tree.Hash]bool{}, map[ledger.Identity]bool{}
	err = reader.Locked(ctx, id, func(update ledger.Update, slot ledger.Header) {
		t := &update[0].Terms
		for i := range update {
			dealt[update[i].Terms.Provider] = true
		}
		for i := 0; len(versions) == 0 && i < len(t.Custody.Shares); i++ {
			dealt[t.Custody.Shares[i].Provider] = true
		}
		if slices.ContainsFunc(update, func(r ledger.Revision) bool { return r.Terms.Closes() }) {
			for _, v := range versions {
				v.follow(update)
			}
		}
		newest := &ledger.Deal{Admitted: slot.Number, Terms: ledger.Terms{Volume: id, Version: t.Version, Scheme: t.Scheme, Key: t.Key}}
		v := &Volume{Volume: &audit.Volume{Newest: newest}, ID: id, Head: reader.Head()}
		if open(v, t.Manifest) != nil || v.Root.Legacy != nil || slices.ContainsFunc(v.Root.Holders, func(node ledger.Identity) bool { return !dealt[node] }) {
			return
		}
		if chunks := digest.Sum("top", v.Salt[:], codec.Encode(v.Root.Top)); !seen[chunks] {
			seen[chunks], versions = true, append(versions, &LockedVersion{v, slot.Time(), v.Root.Holders})
		}
	})
	for _, v := range versions {
		for _, node := range root.NodesOf(v.Root.Holders) {
			v.Deals = append(v.Deals, &ledger.Deal{Terms: ledger.Terms{Provider: node}})
		}
	}
	return versions, err
}

// LockedVersions reads them with the owner's or the keeper's keys or, if it is given, a share's.
func (l *Ledger) LockedVersions(ctx context.Context, id ledger.VolumeID, shared *stripe.Key) ([]*LockedVersion, error) {
	reader, err := l.Read(ctx)
	if err != nil {
		return nil, err
	}
	if shared != nil {
		return lockedVersions(ctx, reader, id, func(root.Salt) stripe.Key { return *shared })
	}
	if l.Keeper != nil {
		return l.keptVersions(ctx, reader, id)
	}
	return lockedVersions(ctx, reader, id, l.ownKeys(id))
}
