package update

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/volume/snapshot"
)

// ForgetOptions says which snapshots to drop. With neither IDs nor Keep, the volume's own policy does.
type ForgetOptions struct {
	IDs    []string
	Keep   *snapshot.Policy
	DryRun bool
}

// Forgetting says what a forget did. Freed leaves parity aside.
type Forgetting struct {
	Kept, Forgotten []snapshot.Snapshot
	Freed           uint64
}

// Forget drops snapshots, and frees the space that only they needed. It leaves the term as it is.
func (u *Updater) Forget(ctx context.Context, name string, options ForgetOptions) (*Forgetting, error) {
	v, release, err := u.claim(ctx, name, options.DryRun)
	if err != nil {
		return nil, err
	}
	defer release()
	if !v.Live() {
		return nil, u.dealer.Unknown(v, name)
	}
	if v.Locked() {
		return nil, v.LockedError("no snapshot can be forgotten")
	}
	t := u.dealer.Transfer(v)
	p := &plan{request: &request{Updater: u, kind: forgetKind, name: name, transfer: t, old: v}}
	// The snapshots come first, since there may be nothing to forget.
	if err := p.openBefore(ctx); err != nil {
		return nil, err
	}
	kept, err := options.kept(&p.before.Catalog, name, u.ledgerTime(v.Head).Cutoff())
	if err != nil {
		return nil, err
	}
	result := &Forgetting{}
	result.Kept, result.Forgotten = divide(p.before.Catalog.Snapshots, kept)
	if options.DryRun || len(result.Forgotten) == 0 {
		return result, nil
	}
	defer t.KeepHolds(ctx)()
	bytesBefore := p.before.Store.Bytes()
	if err := p.settle(ctx, 0); err != nil {
		return nil, err
	}
	if err := p.storeForget(ctx, kept); err != nil {
		return nil, err
	}
	result.Freed = bytesBefore - min(bytesBefore, p.next.Store.Bytes())
	return result, nil
}

func (p *plan) storeForget(ctx context.Context, kept []bool) error {
	up, base, err := p.startUpload(ctx, false)
	if err != nil {
		return err
	}
	defer up.close()
	version, err := up.finish(&change{base: base, forgotten: p.keepOnly(kept)})
	if err != nil {
		return err
	}
	_, err = up.commit(ctx, version)
	return err
}

// keepOnly drops the snapshots that are not kept from the next version, and counts them.
func (p *plan) keepOnly(kept []bool) int {
	staying, forgotten := divide(p.next.Catalog.Snapshots, kept)
	p.next.Catalog.Snapshots = staying
	return len(forgotten)
}

func divide(snapshots []snapshot.Snapshot, kept []bool) (staying, forgotten []snapshot.Snapshot) {
	for i, s := range snapshots {
		if kept[i] {
			staying = append(staying, s)
		} else {
			forgotten = append(forgotten, s)
		}
	}
	return staying, forgotten
}

func (o ForgetOptions) kept(catalog *snapshot.Catalog, name string, now time.Time) ([]bool, error) {
	snapshots := catalog.Snapshots
	if len(o.IDs) == 0 {
		return cmp.Or(o.Keep, &catalog.Policy).Keep(snapshots, now), nil
	}
	kept := slices.Repeat([]bool{true}, len(snapshots))
	for _, id := range o.IDs {
		at, err := reading.Selector{ID: id}.Among(snapshots, name)
		if err != nil {
			return nil, err
		}
		kept[at] = false
	}
	if !slices.Contains(kept, true) {
		return nil, fault.Inputf("that would leave %q with no snapshot; `stornad rm` removes the volume", name)
	}
	return kept, nil
}
