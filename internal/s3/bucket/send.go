package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/s3/keytree"
	"github.com/storna/storna/internal/s3/object"
	"github.com/storna/storna/internal/s3/staging"
)

// progress is how a bucket's updates have fared.
type progress struct {
	updates, failures uint64
	err               error // of the last try
}

// usualConflicts is how many updates in a row may be overtaken before that counts as a failure.
const usualConflicts = 3

// bulk is how many staged bytes take so long to send that waiting for more gains nothing.
const bulk = 64 << 20

var errOvertaken = fmt.Errorf("%w, so the update is made again", client.ErrConflict)

// wake sees to it that whatever is staged is being sent.
func (b *Bucket) wake() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.sending {
		b.sending = true
		b.store.spawn(b.send)
	}
}

// rest reports whether nothing is staged, and then leaves the next write to wake the bucket.
func (b *Bucket) rest() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sending = b.queue.Summary().Newest > 0
	return !b.sending
}

// send makes updates until nothing is staged. Each waits for its slot, and the next carries all that came meanwhile.
func (b *Bucket) send() {
	s := b.store
	shortest := min(s.Period/10, time.Second)
	afterFailure := backoff.ExponentialBackOff{
		InitialInterval: 2 * shortest,
		Multiplier:      2,
		MaxInterval:     max(s.Period, 5*time.Second),
	}
	// A first write seldom comes alone.
	pause := shortest
	if b.queue.Summary().Bytes >= bulk {
		pause = 0
	}
	spotCheck := true
	conflicts := 0 // in a row
	for latest.Sleep(s.ctx, pause) {
		err := b.update(s.ctx, spotCheck)
		if s.ctx.Err() != nil {
			return
		}
		if errors.Is(err, client.ErrConflict) {
			conflicts++
		} else {
			conflicts = 0
		}
		damaged := errors.Is(err, client.ErrDamaged)
		overtaken := conflicts > 0 && conflicts <= usualConflicts
		switch {
		case damaged || overtaken: // neither is a fault, unless it goes on
			s.Log.Info("the update is made again", "bucket", b.name, "reason", err)
			if damaged {
				spotCheck = false
			}
			afterFailure.Reset()
			pause = shortest
		case err != nil:
			b.recordTry(err)
			s.Log.Error("staged writes are not on the network; will try again", "bucket", b.name, "error", err)
			pause = afterFailure.NextBackOff()
		default:
			b.recordTry(nil)
			if b.rest() {
				return
			}
			spotCheck = true
			afterFailure.Reset()
			pause = 0
		}
	}
}

func (b *Bucket) recordTry(err error) {
	b.progress.Update(func(p progress) progress {
		p.err = err
		if err != nil {
			p.failures++
		} else {
			p.updates++
		}
		return p
	})
}

// update puts all that is staged on the network, and then drops it from the staging.
func (b *Bucket) update(ctx context.Context, spotCheck bool) error {
	// What an earlier try left queued would otherwise take effect after the writes that undo it were dropped.
	if err := b.store.Client.Settle(ctx, b.name); err != nil {
		return err
	}
	select {
	case b.store.uploads <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	sent := sync.OnceFunc(func() { <-b.store.uploads })
	defer sent()
	base, err := b.refresh(ctx)
	if err != nil {
		return err
	}
	staged := b.queue.Seal()
	removes, err := b.removesVolume(ctx, staged, base)
	if err != nil {
		return err
	}
	isNew := base.snapshot == nil
	switch {
	case isNew && staged.Fate != staging.OpCreate && staged.Puts == 0:
		// There is no volume, and nothing calls for one.
	case removes:
		sent()
		_, err = b.store.Client.RemoveUnchanged(ctx, base.snapshot)
	case isNew || staged.Writes > 0:
		err = b.edit(ctx, staged, isNew, spotCheck, sent)
	}
	if err != nil {
		return err
	}
	if _, err := b.refresh(ctx); err != nil {
		return err
	}
	return b.queue.Drop(staged)
}

// removesVolume reports whether the bucket was deleted. What has come from elsewhere since then keeps it alive.
func (b *Bucket) removesVolume(ctx context.Context, staged staging.View, base version) (bool, error) {
	if staged.Fate != staging.OpRemove {
		return false, nil
	}
	err := removable(ctx, staged, base)
	if errors.Is(err, ErrNotEmpty) || errors.As(err, new(Refusal)) {
		b.store.Log.Warn("the bucket was deleted, but has changed since, and stays", "bucket", b.name, "reason", err)
		return false, nil
	}
	return err == nil, err
}

// edit makes a snapshot of the staged writes. It calls sent once their bytes have been read.
func (b *Bucket) edit(ctx context.Context, staged staging.View, isNew, spotCheck bool, sent func()) error {
	options := client.PutOptions{}
	if isNew {
		options = b.store.New
		options.Keep = new(shortPolicy(b.store.History))
	}
	options.SpotCheck = spotCheck
	result, err := b.store.Client.Edit(ctx, b.name, options, func(e *client.Editor) error {
		defer sent()
		if isNew != (e.Base() == nil) {
			return errOvertaken
		}
		return keytree.Apply(ctx, e, b.changes(e, staged))
	})
	if result != nil && errors.Is(err, client.ErrLost) {
		// The writes are on the network, so they must not be sent again.
		b.store.Log.Error("earlier snapshots are lost", "bucket", b.name, "error", err)
	} else if err != nil {
		return err
	}
	b.store.Log.Info("on the network", "bucket", b.name, "writes", staged.Writes, "size", units.Size(staged.Bytes),
		"snapshot", result.Snapshot, "spare_nodes", result.Survives)
	return nil
}

// changes yields a change for each staged write.
func (b *Bucket) changes(e *client.Editor, staged staging.View) iter.Seq[keytree.Change] {
	return func(yield func(keytree.Change) bool) {
		for w := range staged.From("") {
			change := keytree.Change{Key: w.Key}
			if !isDeletion(w) {
				change.Write = func(path string) error { return b.write(e, path, w) }
			}
			if !yield(change) {
				return
			}
		}
	}
}

func (b *Bucket) write(e *client.Editor, path string, w *staging.Write) error {
	contents, err := b.queue.Open(w, 0, w.Size())
	if err == nil {
		defer body{source: contents}.Close()
		err = object.Store(e, path, w.Info, contents)
	}
	if err != nil {
		return fmt.Errorf("key %q: %w", w.Key, err)
	}
	return nil
}

// flushTries is how often an update may fail before Flush gives up on it.
const flushTries = 3

// Flush waits until the network has every write that was acknowledged before the call.
func (s *Store) Flush(ctx context.Context) error {
	buckets := s.all()
	errs := make([]error, len(buckets))
	var waiting sync.WaitGroup
	for i, b := range buckets {
		newest := b.queue.Summary().Newest
		giveUpAt := b.progress.Get().failures + flushTries
		waiting.Go(func() { errs[i] = b.awaitSent(ctx, newest, giveUpAt) })
	}
	waiting.Wait()
	return errors.Join(errs...)
}

// awaitSent waits until the network has the writes up to newest, or the bucket's failures have reached giveUpAt.
func (b *Bucket) awaitSent(ctx context.Context, newest, giveUpAt uint64) error {
	isSent := func() bool {
		oldest := b.queue.Summary().Oldest
		return oldest == 0 || oldest > newest
	}
	p, err := b.progress.Await(ctx, func(p progress) bool {
		keepsFailing := p.err != nil && p.failures >= giveUpAt
		return isSent() || keepsFailing
	})
	if isSent() {
		return nil
	}
	return fmt.Errorf("bucket %q: %w", b.name, cmp.Or(err, p.err))
}
