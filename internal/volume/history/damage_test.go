package history_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/internal/volume/stripe/stripetest"
	"github.com/storna/storna/ledger"
)

var errAway = &stripe.Hole{Err: errors.New("the nodes do not answer")}

// grown returns a volume of three snapshots, whose table is three pages high and whose index has two runs.
func grown(t *testing.T) *volume {
	v := newVolume(t, 1, 1, 5)
	for round, count := range []int{14, 5, 1} {
		u, changes := v.begin(), files{}
		v.must(u.Store.SkipTo(v.ctx, []uint32{254, 16383, 0}[round]))
		for i := range count {
			changes[fmt.Sprintf("d%d/f%d", i%3, i)] = v.contents(10_000 + v.random.IntN(60_000))
		}
		u.put(changes)
		u.commit()
	}
	return v
}

// twins returns the stripes in groups with the same bytes.
func (v *volume) twins() (groups [][]*stripetest.Held) {
	for _, held := range v.nodes.All() {
		if held.Lane == stripe.Lanes-1 {
			groups[len(groups)-1] = append(groups[len(groups)-1], held)
		} else {
			groups = append(groups, []*stripetest.Held{held})
		}
	}
	return groups
}

func fail(err error, group ...*stripetest.Held) {
	for _, held := range group {
		held.Fail(err)
	}
}

// named returns the files at or below the paths that a check reports.
func (v *volume) named(h *history.History, how history.Checking) (names []string) {
	v.Helper()
	how.Progress = func(uint64, uint64) {}
	how.Report = func(s *snapshot.Snapshot, at string, _ error) {
		for path := range v.want[s.Nanos] {
			if at == "" || path == at || strings.HasPrefix(path, at+"/") {
				names = append(names, nameOf(s, path))
			}
		}
	}
	_, err := h.Check(v.ctx, how)
	v.must(err)
	slices.Sort(names)
	return slices.Compact(names)
}

// checked returns the files that cannot be read, which a check must name, by reading or by the nodes' word.
func (v *volume) checked() []string {
	v.Helper()
	lost, h := v.unreadable(v.open("")), v.open("")
	damage, err := h.Store.Mend(v.ctx, stripe.Mending{Lacking: v.nodes.Lacking()})
	v.must(err)
	for _, how := range []history.Checking{{Damage: damage}, {Share: 1}} {
		if named := v.named(h, how); !slices.Equal(named, lost) {
			v.Fatalf("a check that reads %v named %q, and %q are lost", how.Share, named, lost)
		}
	}
	return lost
}

func TestOneLostStripeCostsOnlyTheFilesInIt(t *testing.T) {
	v := grown(t)
	h := v.open("")
	contents := slices.Collect(ledger.Labels(h.Store.Kept(stripe.Once)).All())
	for _, held := range v.nodes.All() {
		var want []string
		if held.Lane == 0 {
			var in [stripe.Streams][]uint32
			in[stripe.Once], contents = []uint32{contents[0].Offset}, contents[1:]
			want = v.filesIn(h, in)
		}
		held.Fail(stripetest.ErrGone)
		if lost := v.checked(); !slices.Equal(lost, want) {
			t.Fatalf("stripe %d of lane %d cost %q, want %q", held.Serial, held.Lane, lost, want)
		}
		damage, err := v.open("").Store.Mend(v.ctx, stripe.Mending{Lacking: v.nodes.Lacking(), Resend: v.nodes.Resend})
		if v.must(err); held.Failing() == (held.Lane > 0) || (damage.Err == nil) != (held.Lane > 0) {
			t.Fatalf("after mending a stripe of lane %d, it fails: %t; reported: %v", held.Lane, held.Failing(), damage.Err)
		}
		held.Fail(nil)
	}
}

func (v *volume) filesIn(h *history.History, stripes [stripe.Streams][]uint32) (names []string) {
	for _, s := range h.Catalog.Snapshots {
		for path := range v.want[s.Nanos] {
			entry, err := h.Reader().Find(v.ctx, &s.Root, path)
			v.must(err)
			if slices.ContainsFunc(slices.Collect(maps.Values(v.places(h, &entry))), func(p stripe.Place) bool { return h.Store.Touches(p, stripes) }) {
				names = append(names, nameOf(&s, path))
			}
		}
	}
	slices.Sort(names)
	return names
}

// eachLoss runs a test for the loss of each stripe with its twin, but for the head.
func eachLoss(t *testing.T, test func(v *volume, lost []string)) {
	for i := range len(grown(t).twins()) - 1 {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			v := grown(t)
			fail(stripetest.ErrGone, v.twins()[i]...)
			test(v, v.checked())
		})
	}
}

func (u *update) abandon() {
	u.Helper()
	damage, err := u.Store.Mend(u.ctx, stripe.Mending{Lacking: u.nodes.Lacking(), Resend: u.nodes.Resend})
	if u.must(err); !stripe.IsFinal(damage.Err) || damage.Unsure != nil {
		u.Fatalf("the damage is %+v", damage)
	}
	u.must(u.Store.Abandon(u.ctx, damage))
}

func TestAbandoningWhatIsLostKeepsAllTheRest(t *testing.T) {
	eachLoss(t, func(v *volume, lost []string) {
		u := v.begin()
		u.abandon()
		u.prune()
		u.commit()
		h := v.open("")
		if now := v.checked(); !slices.Equal(now, lost) {
			v.Fatalf("%q were lost, and now %q are", lost, now)
		}
		for _, s := range h.Catalog.Snapshots {
			if s.Damaged != slices.ContainsFunc(lost, func(name string) bool { return strings.HasPrefix(name, nameOf(&s, "")) }) {
				v.Errorf("snapshot %d says that damage is %t, and %q are lost", s.Nanos, s.Damaged, lost)
			}
		}

		u = v.begin()
		source := v.want[u.Newest().Nanos]
		u.Catalog.Snapshots = nil
		u.put(source)
		u.prune()
		u.commit()
		v.readsBack("")
	})
}

func TestACopyHasAllThatIsNotLost(t *testing.T) {
	eachLoss(t, func(v *volume, lost []string) {
		from, to := v.open(""), newVolume(v.TB, 2, 1, 6)
		u := to.begin()
		u.Catalog, to.want = from.Catalog, v.want
		v.must(from.CopyTo(v.ctx, from.Catalog.Snapshots, u.Log))
		u.prune()
		u.commit()
		if now := to.checked(); !slices.Equal(now, lost) {
			v.Fatalf("%q were lost, and the copy lacks %q", lost, now)
		}
	})
}

func TestAFailedOrForgedFetchNeverCostsLiveBlobs(t *testing.T) {
	for name, spoil := range map[string]func(*stripetest.Held){
		"away":    func(held *stripetest.Held) { held.Fail(errAway) },
		"gone":    func(held *stripetest.Held) { held.Fail(stripetest.ErrGone) },
		"offline": func(held *stripetest.Held) { held.Fail(errors.New("no link")) },
		"forged":  (*stripetest.Held).Forge,
	} {
		refused := 0
		for i := range len(grown(t).twins()) - 1 {
			v := grown(t)
			group := v.twins()[i]
			for _, held := range group {
				spoil(held)
			}
			u := v.begin()
			u.keepLast(1)
			err := u.Prune(v.ctx, 4) // so few ranges that most stripes move
			fail(nil, group...)
			if err != nil {
				refused++
				continue
			}
			u.commit()
			if v.readsBack(""); u.Damaged() > 0 {
				t.Errorf("%s: stripe %d left the snapshot marked as damaged", name, i)
			}
		}
		if refused == 0 {
			t.Errorf("%s: no prune needed the stripe", name)
		}
	}
}

func TestACopyFailsOnWhatMayStillBeThere(t *testing.T) {
	v := grown(t)
	first := v.nodes.All()[0]
	for _, spoil := range []func(){func() { first.Fail(errAway) }, first.Forge} {
		spoil()
		from := v.open("")
		if err := from.CopyTo(v.ctx, from.Catalog.Snapshots, newVolume(t, 1, 1, 6).begin().Log); !stripe.IsHole(err) {
			t.Errorf("the copy gave %v", err)
		}
	}
}

func TestALostHeadSaysWhatMendsIt(t *testing.T) {
	v := grown(t)
	groups := v.twins()
	fail(stripetest.ErrGone, groups[len(groups)-1]...)
	if _, err := history.Open(v.ctx, v.version("")); !errors.Is(err, stripe.ErrLost) || !strings.Contains(err.Error(), "put from the source") {
		t.Fatal(err)
	}
}

func TestAVolumeWithoutSnapshotsIsRefused(t *testing.T) {
	v := newVolume(t, 1, 0, 1)
	v.begin().commit()
	if _, err := history.Open(v.ctx, v.version("")); err == nil {
		t.Fatal("it was opened")
	}
}

func TestAFollowerFindsAMovedBlob(t *testing.T) {
	v := newVolume(t, 1, 1, 1)
	v.nodes.Freed = stripe.ErrSuperseded
	u := v.begin()
	u.put(files{"kept": v.contents(1000), "dropped": v.contents(50_000)})
	u.commit()
	old, reopened := v.open(""), 0
	r := history.Follow(old, func(context.Context) (*history.History, error) {
		reopened++
		return v.open(""), nil
	})
	if _, err := snapshot.NewReader(r).Find(v.ctx, &old.Newest().Root, "kept"); err != nil || reopened > 0 {
		t.Fatal(err, reopened)
	}

	u = v.begin()
	u.put(files{"dropped": nil})
	u.keepLast(1)
	u.prune()
	u.commit()
	if err := v.read(r, old.Newest(), "kept"); err != nil || reopened != 1 {
		t.Fatal(err, reopened)
	}
	if err := v.read(r, old.Newest(), "dropped"); !errors.Is(err, stripe.ErrUnrecoverable) || errors.Is(err, stripe.ErrLost) {
		t.Fatalf("a forgotten file gave %v", err)
	}
}
