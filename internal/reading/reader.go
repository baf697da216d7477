// Package reading opens a volume's snapshots, and restores and checks them.
//
// A Reader opens a History, by a name or by a share's key. History.Snapshot picks one, Snapshot.Restore writes it to
// disk, and History.Check finds what cannot be restored. Under a lock a History covers every version that the lock
// keeps, since a thief may have written the newest; see locked.go.
package reading

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyguard"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// maxReopens bounds how often an opening starts again because an update replaced what it was reading.
const maxReopens = 3

// A Reader opens volumes. It is safe for concurrent use, and must be closed.
type Reader struct {
	dealer  *dealing.Dealer
	guard   keyguard.Guard
	home    string // the folder that no restore changes, or ""
	scratch scratch
}

// NewReader returns a reader that keeps what it has fetched in the dealer's memory.
func NewReader(dealer *dealing.Dealer, guard keyguard.Guard, home string) *Reader {
	return &Reader{dealer: dealer, guard: guard, home: home, scratch: scratch{parent: dealer.Memory.Dir()}}
}

// Close removes what was fetched.
func (r *Reader) Close() { r.scratch.close() }

// History opens all the snapshots of one of the owner's volumes.
func (r *Reader) History(ctx context.Context, name string) (*History, error) {
	v, err := r.current(ctx, name)
	if err == nil {
		return r.Whole(ctx, v, true)
	}
	id, invalid := r.dealer.VolumeID(name)
	if invalid != nil || errors.Is(err, fault.ErrInput) || p2p.Curable(err) {
		return nil, err
	}
	// Whoever stole the key can make a locked volume's deals too large to look up.
	versions, listErr := r.dealer.LockedVersions(ctx, id, nil)
	if len(versions) == 0 {
		return nil, err
	}
	return r.lockedHistory(ctx, versions[len(versions)-1].Volume, true, versions, listErr)
}

// Newest opens only the newest version of one of the owner's volumes. Under a lock that is quicker than History.
func (r *Reader) Newest(ctx context.Context, name string) (*History, error) {
	v, err := r.current(ctx, name)
	if err != nil {
		return nil, err
	}
	h, err := r.openWithWarning(ctx, v, true)
	if err != nil && v.Locked() {
		err = fmt.Errorf("%w; `stornad snapshots` lists the earlier ones, which its lock keeps", err)
	}
	return h, err
}

// Poll is Newest for a program that keeps a volume open. It returns known, which may be nil, for as long as the volume
// stays as it was. It does not wait for a queued update, and it reads metadata through the home's cache.
func (r *Reader) Poll(ctx context.Context, name string, known *History) (*History, error) {
	v, err := r.dealer.LookupName(ctx, name)
	if err == nil {
		err = r.dealer.RequireReadable(v, name)
	}
	switch {
	case err != nil:
		return nil, err
	case v.Expired():
		// Only the nodes can tell whether it is still there.
		return r.open(ctx, v, true)
	case known != nil && known.Volume.ID == v.ID && known.isAsOf(v):
		return known, nil
	}
	h := &History{reader: r, Volume: v, owned: true, cache: r.dealer.Memory.Cache(v.ID.Alias)}
	return h.load(ctx)
}

// Shared opens all the snapshots of the volume that a share's receipt and key are for.
func (r *Reader) Shared(ctx context.Context, receipt *ledger.Receipt, key stripe.Key) (*History, error) {
	v, err := r.dealer.LookupShared(ctx, receipt.Volume, receipt.Deals, key)
	switch {
	case errors.Is(err, root.ErrKey):
		return nil, fault.Inputf("this share does not open volume %q; it is damaged, or the volume was removed and stored anew", receipt.Name)
	case err != nil:
		return nil, err
	case !v.Live() && !v.Expired():
		return nil, r.dealer.Unknown(v, receipt.Name)
	}
	return r.Whole(ctx, v, false)
}

func (r *Reader) current(ctx context.Context, name string) (*lookup.Volume, error) {
	v, err := r.dealer.Current(ctx, name)
	if err != nil {
		return nil, err
	}
	return v, r.dealer.RequireReadable(v, name)
}

func (r *Reader) openWithWarning(ctx context.Context, v *lookup.Volume, owned bool) (*History, error) {
	h, err := r.open(ctx, v, owned)
	if err == nil && h.Volume.Expired() {
		r.dealer.Notify("warning: the term of %q has ended, and its nodes may free it at any time; its owner's `stornad extend` revives it", v.Root.Name)
	}
	return h, err
}

// open opens one version, with nothing cached.
func (r *Reader) open(ctx context.Context, v *lookup.Volume, owned bool) (*History, error) {
	h := &History{reader: r, Volume: v, owned: owned}
	h.cache = cacheFor(&r.scratch, h)
	return h.load(ctx)
}

// OpenVersion opens a version's list of snapshots through a fetcher.
func (r *Reader) OpenVersion(ctx context.Context, v *lookup.Volume, fetcher stripe.Fetcher, cache stripe.Cache) (*history.History, error) {
	// The slot's own time is not at hand. This is never later, and the same for every reader.
	genesis := r.dealer.Genesis
	admitted := time.UnixMilli(int64(genesis.FoundedMS + (v.Newest.Admitted+1)*genesis.PeriodMS))
	return history.Open(ctx, history.Version{Root: v.Root, Code: v.Code, Key: v.Key, Fetcher: fetcher, Cache: cache, Admitted: admitted})
}

// OpenStore opens only a version's stripes, which takes no read key.
func OpenStore(ctx context.Context, v *lookup.Volume, fetcher stripe.Fetcher) (*stripe.Store, error) {
	return history.OpenStore(ctx, history.Version{Root: v.Root, Code: v.Code, Fetcher: fetcher})
}

// ExplainIfFreed explains a failure to open a volume that has expired. It leaves any other error as it is.
func (r *Reader) ExplainIfFreed(v *lookup.Volume, err error) error {
	if v.Expired() && bloblog.IsGone(err) {
		return r.dealer.Freed(v)
	}
	return err
}
