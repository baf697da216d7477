package update

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
)

// A Result says what a put or an edit did.
type Result struct {
	Outcome
	// Changed is false if the volume held these very contents already.
	Changed bool
	// Changes is nil if the version before could not be read.
	Changes *Changes
	// Snapshot is the newest one's ID. It is empty in a dry run that would make one.
	Snapshot string
	// Forgotten counts the snapshots that the policy dropped, and LostSnapshots those that were lost unasked.
	Forgotten, LostSnapshots int
	// Converted says that the volume was of format 1.
	Converted bool
}

// Put makes the named volume's next snapshot from a source. If it leaves paths out or loses
// earlier snapshots, it stores the new one all the same, and returns both the result and an error.
func (u *Updater) Put(ctx context.Context, name string, from Source, options Options) (*Result, error) {
	v, release, err := u.claim(ctx, name, options.DryRun)
	if err != nil {
		return nil, err
	}
	defer release()
	isUnseen := v.Live() && v.Contents() != v.Record.Base
	if isUnseen && from.kind() == putKind && !options.Force {
		return nil, dealing.Conflictf("get %q to see those changes, which a gateway may have made too, or pass --force to put a snapshot on top of them", name)
	}
	if u.dealer.HasExpired(v) {
		v, err = u.reviveFor(ctx, v, options, from.kind() == editKind)
		if err != nil {
			return nil, err
		}
	}
	t := u.dealer.Transfer(v)
	defer t.KeepHolds(ctx)()
	for tries := 1; ; tries++ {
		r := &request{Updater: u, kind: from.kind(), name: name, options: options, transfer: t, old: v}
		result, err := r.put(ctx, from)
		if !errors.Is(err, transfer.ErrUndone) || !from.canBeReadAgain() || tries == transfer.MaxUndone {
			return result, err
		}
		u.dealer.Notify("a storage node lost part of the upload, so the source is read again for it")
	}
}

// put makes one attempt.
func (r *request) put(ctx context.Context, from Source) (*Result, error) {
	converts := r.old.Live() && r.old.Root.Legacy != nil
	atRest := from.isAtRest(r.old) && !r.options.Reread
	p, err := r.plan(ctx, from.size())
	if err != nil {
		return nil, err
	}
	var c *change
	var outcome Outcome
	if r.options.DryRun {
		c, outcome, err = p.rehearse(ctx, from, atRest)
	} else {
		c, outcome, err = p.store(ctx, from, atRest)
	}
	if err != nil {
		return nil, p.addLossIfPending(err)
	}

	result := &Result{Outcome: outcome, Changed: c.madeSnapshot, Changes: c.changes, Forgotten: c.forgotten, Converted: converts}
	if !r.options.DryRun || !result.Changed {
		result.Snapshot = p.next.Newest().ID()
	}
	var leftOut error
	if problems := c.listing.Problems; len(problems) > 0 {
		leftOut = folder.NewPathsError(problems, from.show).Incomplete()
	}
	lost := p.reportLoss(result, leftOut == nil)
	unmended := p.confirmMending(ctx, c.base)
	return result, errors.Join(unmended, lost, leftOut)
}

// store uploads what the source has, and commits it.
func (p *plan) store(ctx context.Context, from Source, atRest bool) (*change, Outcome, error) {
	up, base, err := p.startUpload(ctx, atRest)
	if err != nil {
		return nil, Outcome{}, err
	}
	defer up.close()
	c, err := p.read(up.ctx, from, base)
	if err != nil {
		return nil, Outcome{}, up.abort(err)
	}
	version, err := up.finish(c)
	if err != nil {
		return nil, Outcome{}, err
	}
	outcome, err := up.commit(ctx, version)
	mayTakeEffect := err == nil || errors.Is(err, dealing.ErrPending)
	if mayTakeEffect && !base.atRest {
		from.remember(p.old, c.listing)
	}
	return c, outcome, err
}

// rehearse is store for a dry run. It counts what it would upload.
func (p *plan) rehearse(ctx context.Context, from Source, atRest bool) (*change, Outcome, error) {
	rehearsal := transfer.NewRehearsal(p.next.Store.Code())
	p.next.Store.Attach(rehearsal, nil)
	c, err := p.read(ctx, from, base{atRest: atRest && p.reuses})
	if err != nil {
		return nil, Outcome{}, err
	}
	if p.changesCatalog(c) {
		if _, err := p.next.Commit(ctx); err != nil {
			return nil, Outcome{}, err
		}
	}
	p.root.Summary = p.next.Summary(p.name)
	return c, Outcome{Volume: p.old, Root: &p.root, Scheme: p.keys.Scheme, End: p.end(p.old), Uploaded: rehearsal.Bytes}, nil
}

// reviveFor lets a put go on with an expired volume's history. If that is gone, or given up, the volume stays as it is and the put starts anew.
func (u *Updater) reviveFor(ctx context.Context, v *lookup.Volume, options Options, edits bool) (*lookup.Volume, error) {
	if options.DryRun {
		u.dealer.Notify("the term of %q has ended; a put would revive it if it can, and this dry run counts everything as new", v.Root.Name)
		return v, nil
	}
	revived, err := u.upkeep.Revive(ctx, v, u.dealer.Genesis.Slots(cmp.Or(options.Term, DefaultTerm)))
	switch {
	case err == nil:
		return revived, nil
	case errors.Is(err, lookup.ErrFreed):
	case !errors.Is(err, stripe.ErrUnrecoverable):
		return nil, err
	case edits || !options.givesUp():
		return nil, fmt.Errorf("%q has expired, and was not revived: %w; to give its snapshots up, put it with --rewrite --force", v.Root.Name, err)
	}
	u.dealer.Notify("warning: %q has expired and cannot be revived, so it starts anew, without its earlier snapshots", v.Root.Name)
	return v, nil
}
