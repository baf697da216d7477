package bucket

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"slices"
	"sync"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/s3/object"
	"github.com/storna/storna/internal/s3/staging"
)

const keyLocks = 256

// A Bucket is one volume's objects. It is safe for concurrent use.
type Bucket struct {
	store    *Store
	name     string
	queue    *staging.Queue
	base     latest.Value[version]
	polling  chan struct{} // held while base is replaced
	progress latest.Value[progress]

	fate sync.RWMutex         // shared by writes, and held alone to create or remove the bucket
	keys [keyLocks]sync.Mutex // each is held from a write's condition until that write is durable
	seed maphash.Seed

	mu      sync.Mutex // guards the fields below
	look    *look
	sending bool
	intents map[string][]*Intent // by key, oldest first
}

func (b *Bucket) exists() bool {
	staged := b.queue.Summary()
	if staged.Fate == staging.OpRemove {
		return false
	}
	return staged.Fate == staging.OpCreate || staged.Puts > 0 || b.base.Get().snapshot != nil
}

// A foundObject is an object's description, and a function that opens a part of its bytes.
type foundObject struct {
	object.Info
	open func(offset, length uint64) (io.Reader, error)
}

// find looks for a key among the staged writes, and then in the volume.
func (b *Bucket) find(ctx context.Context, key string) (foundObject, error) {
	if w := b.queue.Get(key); w != nil {
		if isDeletion(w) {
			return foundObject{}, ErrNoKey
		}
		info, err := object.Decode(w.Info)
		open := func(offset, length uint64) (io.Reader, error) { return b.queue.Open(w, offset, length) }
		return foundObject{info, open}, err
	}
	file, err := b.base.Get().tree.Find(ctx, key)
	if err != nil {
		return foundObject{}, err
	}
	if file == nil {
		return foundObject{}, ErrNoKey
	}
	info, err := object.Of(file)
	open := func(offset, length uint64) (io.Reader, error) { return file.Section(ctx, int64(offset), int64(length)) }
	return foundObject{info, open}, err
}

func isDeletion(w *staging.Write) bool { return w.Info == nil }

// Stat describes an object.
func (b *Bucket) Stat(ctx context.Context, key string) (info object.Info, err error) {
	err = b.reading(ctx, func() error {
		f, err := b.find(ctx, key)
		info = f.Info
		return err
	})
	return info, err
}

// A body reads ahead of its source, and closes that if it can be closed.
type body struct {
	io.Reader
	source io.Reader
}

func (b body) Close() error {
	if closer, ok := b.source.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

// Read opens the part of an object that choose picks.
// It has fetched the first bytes, so most failures come before any reply.
func (b *Bucket) Read(
	ctx context.Context, key string, choose func(*object.Info) (offset, length uint64, err error),
) (contents io.ReadCloser, err error) {
	err = b.reading(ctx, func() error {
		f, err := b.find(ctx, key)
		if err != nil {
			return err
		}
		offset, length, err := choose(&f.Info)
		if err != nil {
			return err
		}
		source, err := f.open(offset, length)
		if err != nil {
			return err
		}
		ahead := bufio.NewReaderSize(source, int(min(length, 256<<10)))
		if _, err := ahead.Peek(int(min(length, 1))); err != nil {
			return errors.Join(err, body{source: source}.Close())
		}
		contents = body{ahead, source}
		return nil
	})
	return contents, err
}

// A Condition decides whether a write goes ahead, given the object as it is, or nil if there is none.
type Condition func(*object.Info) error

// Writable returns why the bucket takes no writes, or nil.
func (b *Bucket) Writable(ctx context.Context) error {
	base, err := b.loaded(ctx)
	if err == nil && base.snapshot != nil && base.snapshot.Editable() != nil {
		base, err = b.refresh(ctx)
	}
	if err != nil || base.snapshot == nil {
		return err
	}
	if err := base.snapshot.Editable(); err != nil {
		return Refusal{fmt.Errorf("the bucket is read-only: %w", err)}
	}
	return nil
}

// writing runs write with the sole right to these keys.
func (b *Bucket) writing(ctx context.Context, keys []string, write func() error) error {
	if err := b.Writable(ctx); err != nil {
		return err
	}
	b.fate.RLock()
	defer b.fate.RUnlock()
	if !b.exists() {
		return ErrNoBucket
	}
	locks := make([]uint64, len(keys))
	for i, key := range keys {
		locks[i] = maphash.String(b.seed, key) % keyLocks
	}
	slices.Sort(locks)
	for _, lock := range slices.Compact(locks) {
		b.keys[lock].Lock()
		defer b.keys[lock].Unlock()
	}
	defer b.wake()
	return write()
}

// meets returns what a condition, which may be nil, says of the object as it is now.
func (b *Bucket) meets(ctx context.Context, key string, condition Condition) error {
	if condition == nil {
		return nil
	}
	info, err := b.Stat(ctx, key)
	if errors.Is(err, ErrNoKey) {
		return condition(nil)
	}
	if err != nil {
		return err
	}
	return condition(&info)
}

// A Deletion names a key, which need not exist. Its condition may be nil.
type Deletion struct {
	Key       string
	Condition Condition
}

// Delete returns once the deletions are on this machine's disk.
// unmet says for each why its condition kept it from being made, or is nil there.
func (b *Bucket) Delete(ctx context.Context, deletions ...Deletion) (unmet []error, err error) {
	keys := make([]string, len(deletions))
	intents := make([]*Intent, len(deletions))
	for i, d := range deletions {
		keys[i] = d.Key
		intents[i] = b.Begin(d.Key)
		defer intents[i].End()
	}
	unmet = make([]error, len(deletions))
	err = b.writing(ctx, keys, func() error {
		var due []string
		for i, d := range deletions {
			unmet[i] = b.meets(ctx, d.Key, d.Condition)
			if unmet[i] == nil && intents[i].stands(d.Condition) {
				due = append(due, d.Key)
			}
		}
		if len(due) == 0 {
			return nil
		}
		if err := b.queue.Delete(ctx, due...); err != nil {
			return err
		}
		for i, d := range deletions {
			intents[i].done(d.Condition)
		}
		return nil
	})
	return unmet, err
}

// Remove deletes an empty bucket, with its unfinished uploads. Its volume goes with the next update.
func (b *Bucket) Remove(ctx context.Context) error {
	if _, err := b.refresh(ctx); err != nil {
		return err
	}
	if err := b.remove(ctx); err != nil {
		return err
	}
	for _, upload := range b.store.Staging.Uploads() {
		if upload.Bucket == b.name {
			_ = upload.Abort() // it fails only if it has ended
		}
	}
	return nil
}

func (b *Bucket) remove(ctx context.Context) error {
	b.fate.Lock()
	defer b.fate.Unlock()
	if !b.exists() {
		return ErrNoBucket
	}
	staged := b.queue.View()
	if err := removable(ctx, staged, b.base.Get()); err != nil {
		return err
	}
	defer b.wake()
	return b.queue.SetFate(ctx, staging.OpRemove)
}

// removable refuses a volume that holds anything which its user cannot see through S3, and may not know of.
func removable(ctx context.Context, staged staging.View, base version) error {
	page, err := list(ctx, staged, base.tree, Query{Limit: 1})
	switch {
	case err != nil:
		return err
	case len(page.Objects) > 0:
		return ErrNotEmpty
	case base.snapshot == nil:
		return nil
	}
	history := base.snapshot.History()
	if history.Volume().LockSlot > 0 {
		return Refusal{errors.New("the volume is locked, so it cannot be removed")}
	}
	_, links, _ := base.tree.Root.Below()
	if links > 0 || !isShort(history.Policy()) {
		return Refusal{errors.New(
			"the volume has links or a history of its own, which S3 does not show; `stornad rm` removes it")}
	}
	return nil
}
