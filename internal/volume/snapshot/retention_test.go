package snapshot_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/storna/storna/internal/plumbing/seeded"
	"github.com/storna/storna/internal/volume/snapshot"
)

const (
	day    = 24 * time.Hour
	period = 5 * time.Minute
)

// recorded stands for the record of what a put left out.
var recorded = []snapshot.Entry{{}}

// A timeline is a volume whose owner's clock cannot be trusted. Each snapshot has its number as its root's size.
type timeline struct {
	snapshot.Catalog
	now        time.Time     // the true time
	clockError time.Duration // how far the owner's clock is from that
	made       []time.Time   // the true time of each put
	// newestComplete is the number of the last put that left nothing out, or -1.
	newestComplete int
}

func newTimeline(policy snapshot.Policy) *timeline {
	return &timeline{Catalog: snapshot.Catalog{Policy: policy}, now: time.Date(2027, 3, 1, 0, 0, 0, 0, time.UTC), newestComplete: -1}
}

func (l *timeline) put(partial bool, zone *time.Location) {
	ledger := snapshot.LedgerTime{Sealed: l.now.Truncate(period), Period: period, Slack: 3 * period}
	number := len(l.made)
	l.Append(snapshot.Snapshot{Root: snapshot.Entry{Size: uint64(number)}, Partial: partial, Omissions: recorded}, l.now.Add(l.clockError), ledger)
	l.made = append(l.made, l.now)
	if !partial {
		l.newestComplete = number
	}
	var kept []snapshot.Snapshot
	for i, keep := range l.Policy.Keep(l.Snapshots, ledger.Cutoff().In(zone)) {
		if keep {
			kept = append(kept, l.Snapshots[i])
		}
	}
	l.Snapshots = kept
}

func (l *timeline) has(number int) bool {
	for i := range l.Snapshots {
		if l.Snapshots[i].Root.Size == uint64(number) {
			return true
		}
	}
	return false
}

// play makes random puts, and calls check after each.
func (l *timeline) play(t *rapid.T, check func()) {
	spans := []time.Duration{0, time.Second, time.Minute, 14 * time.Minute, 50 * time.Minute, 23 * time.Hour, 3 * day, 7*day - time.Hour, 40 * day, 4000 * day}
	for range rapid.IntRange(1, 8).Draw(t, "bursts") {
		l.now = l.now.Add(rapid.SampledFrom(spans[:len(spans)-1]).Draw(t, "pause"))
		l.clockError = rapid.SampledFrom(spans).Draw(t, "clock error") * time.Duration(rapid.IntRange(-1, 1).Draw(t, "direction"))
		zone := time.FixedZone("", rapid.IntRange(-12, 14).Draw(t, "zone")*3600)
		interval := rapid.SampledFrom(spans[:6]).Draw(t, "interval")
		partial := rapid.Bool().Draw(t, "partial")
		for range rapid.IntRange(1, 15).Draw(t, "puts") {
			l.now = l.now.Add(interval)
			l.put(partial, zone)
			check()
		}
	}
}

func TestRetention(t *testing.T) {
	t.Run("the default policy keeps the last seven days", func(t *testing.T) {
		seeded.Check(t, 600, func(t *rapid.T) {
			l := newTimeline(snapshot.DefaultPolicy)
			l.play(t, func() {
				for number, made := range l.made {
					if l.now.Sub(made) < 7*day && !l.has(number) {
						t.Fatalf("put %d, of %s ago, is gone", number, l.now.Sub(made))
					}
				}
			})
		})
	})
	t.Run("any policy keeps the newest snapshot and the newest complete one", func(t *testing.T) {
		seeded.Check(t, 600, func(t *rapid.T) {
			count := rapid.SampledFrom([]int{0, 0, 0, 1, 2, snapshot.Unlimited})
			span := rapid.SampledFrom([]time.Duration{0, 0, time.Second, day})
			l := newTimeline(snapshot.Policy{
				Last: count.Draw(t, "last"), Hourly: count.Draw(t, "hourly"), Daily: count.Draw(t, "daily"), Weekly: count.Draw(t, "weekly"),
				Monthly: count.Draw(t, "monthly"), Yearly: count.Draw(t, "yearly"), Within: span.Draw(t, "within"), Replaced: span.Draw(t, "replaced"),
			})
			l.play(t, func() {
				if !l.has(len(l.made)-1) || l.newestComplete >= 0 && !l.has(l.newestComplete) {
					t.Fatalf("after put %d, of which %d was the last complete, it keeps %+v", len(l.made)-1, l.newestComplete, l.Snapshots)
				}
			})
		})
	})
	t.Run("the ledger bounds every date", func(t *testing.T) {
		seeded.Check(t, 300, func(t *rapid.T) {
			l := newTimeline(snapshot.Policy{Last: 2})
			l.play(t, func() {
				if off := l.Snapshots[len(l.Snapshots)-1].Time().Sub(l.now); off < -period || off > 3*period+time.Second {
					t.Fatalf("it is dated %s from the truth", off)
				}
			})
		})
	})
	t.Run("a snapshot that the ledger dated early still stays seven days", func(t *testing.T) {
		l := newTimeline(snapshot.DefaultPolicy)
		l.clockError = -time.Hour
		for range 3 {
			l.now = l.now.Add(period - time.Second)
			l.put(false, time.UTC)
		}
		l.now = l.made[1].Add(7*day - time.Minute)
		for range 11 {
			l.put(false, time.UTC)
		}
		if !l.has(1) {
			t.Error("it is gone a minute early")
		}
	})
	t.Run("a date in the future neither drags the next along nor ages the rest", func(t *testing.T) {
		l := newTimeline(snapshot.Policy{Within: 7 * day})
		l.put(false, time.UTC)
		l.Snapshots = append(l.Snapshots, snapshot.Snapshot{Nanos: uint64(l.now.Add(30 * day).UnixNano()), Root: snapshot.Entry{Size: 99}})
		if !l.Policy.Keep(l.Snapshots, l.now)[0] {
			t.Error("the first is not kept")
		}
		l.put(false, time.UTC)
		if dated := l.Snapshots[len(l.Snapshots)-1].Time(); !dated.Equal(l.now) {
			t.Error(dated)
		}
	})
	t.Run("a rule with counts left keeps the oldest", func(t *testing.T) {
		for days, wantsOldest := range map[int]bool{1: false, 2: true} {
			l := newTimeline(snapshot.Policy{Daily: days})
			for range 5 {
				l.put(false, time.UTC)
			}
			if l.has(0) != wantsOldest || len(l.Snapshots) != days {
				t.Errorf("%d daily keeps %+v", days, l.Snapshots)
			}
		}
	})
	t.Run("snapshots that may be partial stay until a put is complete", func(t *testing.T) {
		snapshots := []snapshot.Snapshot{{}, {}, {Partial: true}, {Partial: true}}
		if kept := (snapshot.Policy{Last: 1}).Keep(snapshots, time.Now()); !slices.Equal(kept, []bool{true, true, false, true}) {
			t.Error(kept)
		}
		snapshots = append(snapshots, snapshot.Snapshot{Omissions: recorded})
		if kept := (snapshot.Policy{Last: 1}).Keep(snapshots, time.Now()); slices.Index(kept, true) != 4 {
			t.Error(kept)
		}
	})
	t.Run("a complete snapshot that is damaged does not stand in for a whole one", func(t *testing.T) {
		snapshots := []snapshot.Snapshot{{}, {}, {Damaged: true, Omissions: recorded}, {Partial: true}, {Partial: true}}
		if kept := (snapshot.Policy{Last: 1}).Keep(snapshots, time.Now()); !slices.Equal(kept, []bool{false, true, true, false, true}) {
			t.Error(kept)
		}
	})
}
