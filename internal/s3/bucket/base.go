package bucket

import (
	"context"
	"errors"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/s3/keytree"
	"github.com/storna/storna/internal/s3/staging"
)

// A read looks for a newer version if the last look is older than freshFor, and waits up to lookWait for the answer.
const freshFor, lookWait = 2 * time.Second, 2 * time.Second

// A version is a volume as the ledger had it.
type version struct {
	snapshot *client.Snapshot // nil if there is no such volume
	tree     keytree.Tree
	seen     time.Time // when the ledger was asked; zero if it never has been
}

func (s *Store) poll(ctx context.Context, name string, known version) (version, error) {
	asked := time.Now()
	snapshot, err := s.Client.Poll(ctx, name, known.snapshot)
	switch {
	case errors.Is(err, client.ErrUnknownVolume):
		return version{seen: asked}, nil
	case err != nil:
		return known, err
	case snapshot == known.snapshot:
		return version{snapshot, known.tree, asked}, nil
	}
	return version{snapshot, keytree.Tree{Root: snapshot.Root()}, asked}, nil
}

// refresh takes turns, so that a slow answer never puts an older version in place of a newer one.
func (b *Bucket) refresh(ctx context.Context) (version, error) {
	called := time.Now()
	select {
	case b.polling <- struct{}{}:
		defer func() { <-b.polling }()
	case <-ctx.Done():
		return version{}, ctx.Err()
	}
	base := b.base.Get()
	if base.seen.After(called) {
		return base, nil
	}
	base, err := b.store.poll(ctx, b.name, base)
	b.base.Set(base)
	return base, err
}

// A look is a refresh in the background.
type look struct {
	began time.Time
	done  chan struct{}
}

// loaded makes sure that there is a version, however old.
func (b *Bucket) loaded(ctx context.Context) (version, error) {
	if base := b.base.Get(); !base.seen.IsZero() {
		return base, nil
	}
	return b.refresh(ctx)
}

// freshen gives a put from elsewhere the time to show. Without an answer, reads go on from the version at hand.
func (b *Bucket) freshen(ctx context.Context) error {
	base, err := b.loaded(ctx)
	if err != nil {
		return err
	}
	if time.Since(base.seen) < min(freshFor, b.store.Period/2) {
		return nil
	}
	l := b.startLook()
	latest.Changed(ctx, lookWait-time.Since(l.began), l.done)
	return nil
}

// startLook returns the look that is under way, or starts one.
func (b *Bucket) startLook() *look {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.look != nil {
		return b.look
	}
	l := &look{began: time.Now(), done: make(chan struct{})}
	b.look = l
	b.store.spawn(func() {
		_, err := b.refresh(b.store.ctx)
		close(l.done)
		if err != nil {
			latest.Sleep(b.store.ctx, 5*lookWait) // so that few reads wait for a network that is down
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		b.look = nil
	})
	return l
}

// reading runs read, and again for as long as it fails only because the bucket has moved on under it.
// read must look at the staged writes before it takes the version: a write is dropped only once the version has it.
func (b *Bucket) reading(ctx context.Context, read func() error) error {
	const maxTries = 4
	if err := b.freshen(ctx); err != nil {
		return err
	}
	for tries := 1; ; tries++ {
		before := b.base.Get()
		err := read()
		dropped := errors.Is(err, staging.ErrDropped)
		mayHaveMoved := dropped || errors.Is(err, client.ErrUnrecoverable)
		if !mayHaveMoved || tries == maxTries {
			return err
		}
		now, _ := b.refresh(ctx) // the read's own error says more
		if now.snapshot == before.snapshot && !dropped {
			return err
		}
	}
}
