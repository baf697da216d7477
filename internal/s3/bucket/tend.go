package bucket

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
)

// uploadLife is how long a multipart upload may be idle before its parts are freed.
const uploadLife = 7 * units.Day

// reviveSlots lie between two tries to revive a volume, since each has the nodes read all of it.
const reviveSlots = 576

func shortPolicy(history time.Duration) client.Policy {
	return client.Policy{Last: 1, Replaced: history}
}

// isShort reports whether a policy keeps no more than a bucket's does.
func isShort(p client.Policy) bool { return p == shortPolicy(p.Replaced) }

// Tend looks after the buckets until the store is closed. It renews their terms if told to,
// forgets the short history of those that have gone quiet, and frees abandoned uploads.
func (s *Store) Tend(renew bool) {
	t := &tender{
		Store:   s,
		renew:   renew,
		lasting: map[string]uint64{},
		revived: map[string]time.Time{},
		busy:    map[string]bool{},
	}
	s.spawn(func() {
		for {
			pause := t.round(s.ctx)
			if !latest.Sleep(s.ctx, pause) {
				return
			}
		}
	})
}

type tender struct {
	*Store
	renew bool
	// lasting has the version of each volume that was found to keep its history.
	lasting map[string]uint64
	revived map[string]time.Time // when each was last tried

	mu   sync.Mutex // guards busy
	busy map[string]bool
}

// start runs a task in the background, unless the bucket has one.
// Each waits for a slot, and must hold up no other bucket's.
func (t *tender) start(ctx context.Context, bucket string, task func() error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.busy[bucket] {
		return
	}
	t.busy[bucket] = true
	t.spawn(func() {
		t.report(ctx, bucket, task())
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.busy, bucket)
	})
}

// round looks after each bucket once, and returns how long the next round can wait.
func (t *tender) round(ctx context.Context) time.Duration {
	t.freeAbandonedUploads()
	volumes, err := t.Client.List(ctx)
	if err != nil {
		t.report(ctx, "", err)
		return t.Period
	}
	for _, v := range volumes {
		if v.State == client.Unreadable {
			t.Log.Error("a volume is unreadable, so it is neither listed nor renewed", "volume", v.Name, "error", v.Problem)
		}
	}
	// A bucket that is made in the meantime has its whole term ahead.
	pause := min(12*t.Period, cmp.Or(t.New.Term, client.DefaultTerm)/6)
	for _, v := range volumes {
		if !isBucket(v) {
			continue
		}
		expired := v.State == client.Expired
		if !expired {
			pause = min(pause, v.Ends.Sub(t.networkTime())/6)
		}
		revivalDue := expired && time.Since(t.revived[v.Name]) > reviveSlots*t.Period
		switch {
		case t.renew && (v.EndsSoon || revivalDue):
			if expired {
				t.revived[v.Name] = time.Now()
			}
			t.start(ctx, v.Name, func() error { return t.Client.Renew(ctx, v.Name, t.Log.With("bucket", v.Name)) })
		case t.mayTrim(v):
			t.trim(ctx, v)
		}
	}
	return max(pause, t.Period)
}

func (t *tender) freeAbandonedUploads() {
	for _, upload := range t.Staging.Uploads() {
		_, touched := upload.Parts()
		if time.Since(touched) <= uploadLife {
			continue
		}
		if err := upload.Abort(); err == nil {
			t.Log.Warn("an abandoned multipart upload was freed", "bucket", upload.Bucket, "key", upload.Key)
		}
	}
}

// mayTrim reports whether a volume may have snapshots to forget.
func (t *tender) mayTrim(v client.VolumeInfo) bool {
	keepsHistory := v.LockSlot != 0 || t.lasting[v.Name] == v.Version
	return isProven(v) && v.Snapshots > 1 && !keepsHistory
}

// networkTime returns the time by which the ledger and the snapshots are dated.
func (t *tender) networkTime() time.Time { return t.Client.ClockSkew().Correct(time.Now()) }

// isProven includes a volume that a put has marked as damaged, since forgetting its snapshots ends that.
func isProven(v client.VolumeInfo) bool {
	return v.State == client.Stored || (v.State == client.Damaged && v.LossFound.IsZero())
}

func (t *tender) report(ctx context.Context, bucket string, err error) {
	if err != nil && ctx.Err() == nil {
		t.Log.Error("not looked after; will try again", "bucket", bucket, "error", err)
	}
}

func isComplete(s client.SnapshotInfo) bool { return !s.Partial }

// trim does for a quiet bucket what its next update would: a policy is applied only by those.
func (t *tender) trim(ctx context.Context, v client.VolumeInfo) {
	newest, err := t.Client.Poll(ctx, v.Name, nil)
	if err != nil {
		t.report(ctx, v.Name, err)
		return
	}
	policy, snapshots := newest.History().Policy(), newest.History().Snapshots()
	if !isShort(policy) {
		t.lasting[v.Name] = v.Version
		return
	}
	// By ID, so that a snapshot which is made meanwhile costs none before it.
	var ids []string
	for i, next := range snapshots[1:] {
		isNewestComplete := isComplete(snapshots[i]) && !slices.ContainsFunc(snapshots[i+1:], isComplete)
		if t.networkTime().Sub(next.Time) >= policy.Replaced && !isNewestComplete {
			ids = append(ids, snapshots[i].ID)
		}
	}
	// A bucket that is in use applies its policy itself, and needs every slot for its writes.
	if len(ids) == 0 || t.networkTime().Sub(newest.Info().Time) < min(policy.Replaced, 12*t.Period) {
		return
	}
	t.start(ctx, v.Name, func() error {
		_, err := t.Client.Forget(ctx, v.Name, client.ForgetOptions{IDs: ids})
		return err
	})
}
