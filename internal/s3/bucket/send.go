package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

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
	// A first write seldom comes alone.
	shortest := min(s.Period/10, time.Second)
	pause, spotCheck, conflicts := shortest, true, 0
	if b.queue.Summary().Bytes >= bulk {
		pause = 0
	}
	for latest.Sleep(s.ctx, pause) {
		err := b.update(s.ctx, spotCheck)
		if s.ctx.Err() != nil {
			return
		}
		if conflicts++; !errors.Is(err, client.ErrConflict) {
			conflicts = 0
		}
		// Neither is a fault, unless it goes on.
		if damaged := errors.Is(err, client.ErrDamaged); damaged || conflicts > 0 && conflicts <= usualConflicts {
			s.Log.Info("the update is made again", "bucket", b.name, "reason", err)
			spotCheck, pause = spotCheck && !damaged, shortest
			continue
		}
		b.progress.Update(func(p progress) progress {
			if p.err = err; err != nil {
				p.failures++
			} else {
				p.updates++
			}
			return p
		})
		if err != nil {
			s.Log.Error("staged writes are not on the network; will try again", "bucket", b.name, "error", err)
			pause = min(2*max(pause, shortest), max(s.Period, 5*time.Second))
		} else if spotCheck, pause = true, 0; b.rest() {
			return
		}
	}
}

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
	removes := false
	if staged.Fate == staging.OpRemove {
		// What has come from elsewhere since the bucket was deleted keeps it alive.
		err := removable(ctx, staged, base)
		if removes = err == nil; !removes && !errors.Is(err, ErrNotEmpty) && !errors.As(err, new(Refusal)) {
			return err
		} else if !removes {
			b.store.Log.Warn("the bucket was deleted, but has changed since, and stays", "bucket", b.name, "reason", err)
		}
	}
	switch {
	case base.snapshot == nil && staged.Fate != staging.OpCreate && staged.Puts == 0:
	case removes:
		sent()
		_, err = b.store.Client.RemoveUnchanged(ctx, base.snapshot)
	case base.snapshot == nil || staged.Writes > 0:
		err = b.edit(ctx, staged, base.snapshot == nil, spotCheck, sent)
	}
	if err == nil {
		_, err = b.refresh(ctx)
	}
	if err != nil {
		return err
	}
	return b.queue.Drop(staged)
}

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
		return keytree.Apply(ctx, e, func(yield func(keytree.Change) bool) {
			for w := range staged.From("") {
				change := keytree.Change{Key: w.Key}
				if w.Info != nil {
					change.Write = func(path string) error { return b.write(e, path, w) }
				}
				if !yield(change) {
					return
				}
			}
		})
	})
	if result != nil && errors.Is(err, client.ErrLost) {
		// The writes are on the network, so they must not be sent again.
		b.store.Log.Error("earlier snapshots are lost", "bucket", b.name, "error", err)
		err = nil
	}
	if err == nil {
		b.store.Log.Info("on the network", "bucket", b.name, "writes", staged.Writes, "size", units.Size(staged.Bytes), "snapshot", result.Snapshot, "spare_nodes", result.Survives)
	}
	return err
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
		mark, failures := b.queue.Summary().Newest, b.progress.Get().failures
		flushed := func() bool {
			oldest := b.queue.Summary().Oldest
			return oldest == 0 || oldest > mark
		}
		waiting.Go(func() {
			p, err := b.progress.Await(ctx, func(p progress) bool { return flushed() || p.err != nil && p.failures >= failures+flushTries })
			if !flushed() {
				errs[i] = fmt.Errorf("bucket %q: %w", b.name, cmp.Or(err, p.err))
			}
		})
	}
	waiting.Wait()
	return errors.Join(errs...)
}
