package dealing

import (
	"context"
	"crypto/rand"
	"slices"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
)

// A Signer is the party in whose name a Dealer acts: an owner, or a keeper under its mandate.
type Signer interface {
	// KeysOf returns the keys of a volume's version.
	KeysOf(ctx context.Context, t *transfer.Transfer, v *lookup.Volume) (*keyring.Keys, error)
	// Grace reports whether the signer's updates must be safe and, if so, how many slots a deal must miss before it may close.
	Grace(v *lookup.Volume) (slots uint64, guarded bool)
	// TermEnd returns the last slot of a term that starts now, as far as the signer may grant it.
	TermEnd(v *lookup.Volume, slots uint64) uint64

	grant() ledger.Grant
	// complete fills in what all revisions of a version have in common. behind counts the deals that are.
	complete(common *ledger.Terms, v *lookup.Volume, next *Draft, behind int) error
	signRevision(r *ledger.Revision)
}

type ownerSigner struct{ *lookup.Ledger }

func (o ownerSigner) KeysOf(_ context.Context, _ *transfer.Transfer, v *lookup.Volume) (*keyring.Keys, error) {
	return o.Owner.KeysOf(&v.Newest.Terms)
}

func (ownerSigner) Grace(v *lookup.Volume) (slots uint64, guarded bool) {
	return lockGrace(v), v.Locked()
}

func lockGrace(v *lookup.Volume) uint64 {
	if v.Locked() {
		return ledger.LockGrace
	}
	return 0
}

func (ownerSigner) TermEnd(v *lookup.Volume, slots uint64) uint64 { return v.TermEnd(slots) }

func (o ownerSigner) grant() ledger.Grant { return o.Owner.Grant }

func (o ownerSigner) complete(common *ledger.Terms, v *lookup.Volume, next *Draft, behind int) error {
	if v.Unreadable != nil && len(next.Lists) == 0 {
		common.Manifest = closingPointer()
		return nil
	}
	if v.Unreadable != nil && v.Live() {
		return o.CheckReadable(v)
	}
	common.Manifest = next.Root.Seal(next.Salt, o.Owner.ReadKey(v.ID, next.Salt), common.Version.Number, behind)
	custody, err := next.custody(v)
	if err == nil && !custody.IsZero() {
		common.Custody = custody.Signed(o.Genesis.ID(), common, o.Owner.Signing)
	}
	return err
}

// closingPointer returns the pointer of the version that closes an unreadable volume. It is of no format, since there
// is no root to seal, and random, so that admitted can tell this version from any other.
func closingPointer() []byte {
	pointer := make([]byte, 17)
	rand.Read(pointer[1:])
	return pointer
}

func (o ownerSigner) signRevision(r *ledger.Revision) { r.SignAsOwner(o.Genesis.ID(), o.Owner.Signing) }

type keeperSigner struct{ *lookup.Ledger }

// KeysOf returns keys that fetch their powers when a node needs them. It cannot fail.
func (k keeperSigner) KeysOf(ctx context.Context, t *transfer.Transfer, v *lookup.Volume) (*keyring.Keys, error) {
	var keys *keyring.Keys
	keys = k.Keeper.KeysOf(&v.Newest.Terms, latest.Once(func() []byte {
		return t.Powers(ctx, root.NodesOf(slices.Concat(v.Proving(nil), v.Root.Holders)), keys.Shelves[0])
	}))
	return keys, nil
}

func (k keeperSigner) Grace(v *lookup.Volume) (slots uint64, guarded bool) {
	return max(lockGrace(v), k.Mandate(v).Grace), true
}

func (k keeperSigner) TermEnd(v *lookup.Volume, slots uint64) uint64 {
	return min(v.TermEnd(slots), k.Mandate(v).Until)
}

func (k keeperSigner) grant() ledger.Grant { return k.Keeper.Grant }

// complete leaves the owner's pointer and custody as they are.
func (k keeperSigner) complete(common *ledger.Terms, v *lookup.Volume, _ *Draft, _ int) error {
	common.Manifest = v.Newest.Terms.Manifest
	common.Custody = v.Newest.Terms.Custody
	common.Keeper = k.Keeper.Grant.Issuer
	return nil
}

func (k keeperSigner) signRevision(r *ledger.Revision) {
	r.SignAsKeeper(k.Genesis.ID(), k.Keeper.Signing)
}
