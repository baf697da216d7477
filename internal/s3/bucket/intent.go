package bucket

import (
	"context"
	"slices"

	"github.com/storna/storna/internal/s3/object"
	"github.com/storna/storna/internal/s3/staging"
)

// An Intent is a write that has begun, and is not made yet. A client may give up on a slow one and go on,
// so one that a later write to its key has overtaken counts as done just before that, and changes nothing.
type Intent struct {
	bucket    *Bucket
	key       string
	overtaken bool // guarded by the key's lock
}

// Begin notes a write. It must be ended.
func (b *Bucket) Begin(key string) *Intent {
	i := &Intent{bucket: b, key: key}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.intents[key] = append(b.intents[key], i)
	return i
}

// End forgets the write, whether it was made or not.
func (i *Intent) End() {
	b := i.bucket
	b.mu.Lock()
	defer b.mu.Unlock()
	others := slices.DeleteFunc(b.intents[i.key], func(other *Intent) bool { return other == i })
	if len(others) == 0 {
		delete(b.intents, i.key)
	} else {
		b.intents[i.key] = others
	}
}

// stands reports whether the write is still to be made.
// One with a condition goes by what it finds, so it neither overtakes nor is overtaken.
func (i *Intent) stands(condition Condition) bool { return !i.overtaken || condition != nil }

// done overtakes the writes to the key that began before this one.
func (i *Intent) done(condition Condition) {
	if condition != nil {
		return
	}
	b := i.bucket
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, earlier := range b.intents[i.key] {
		if earlier == i {
			return
		}
		earlier.overtaken = true
	}
}

// Put stores the object, and returns once it is on this machine's disk. condition may be nil.
func (i *Intent) Put(ctx context.Context, info *object.Info, contents *staging.Body, condition Condition) error {
	b := i.bucket
	return b.writing(ctx, []string{i.key}, func() error {
		if err := b.meets(ctx, i.key, condition); err != nil {
			return err
		}
		if !i.stands(condition) {
			return nil
		}
		if err := b.queue.Put(i.key, info.Encode(), contents); err != nil {
			return err
		}
		i.done(condition)
		return nil
	})
}
