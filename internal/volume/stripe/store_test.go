package stripe_test

import (
	"bytes"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/internal/volume/stripe/stripetest"
	"github.com/storna/storna/ledger"
)

type fixture struct {
	*testing.T
	*stripe.Store
	ctx   context.Context
	nodes *stripetest.Nodes
	cache stripe.Cache
	top   stripe.Top
	want  map[stripe.Place][]byte
}

func newFixture(t *testing.T, data int, cache stripe.Cache) *fixture {
	f := &fixture{T: t, ctx: t.Context(), nodes: stripetest.New(data, 1, 1), cache: cache, want: map[stripe.Place][]byte{}}
	f.Store = stripe.New(f.nodes.Code, f.nodes, cache)
	f.Attach(f.nodes.NewSender(), nil)
	return f
}

func (f *fixture) must(err error) {
	if err != nil {
		f.Helper()
		f.Fatal(err)
	}
}

// add appends bytes and ends their stripe.
func (f *fixture) add(stream stripe.Stream, size int) stripe.Place {
	place, data := f.NextPlace(stream, size), make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(len(f.want)), byte(len(f.want) >> 8)}).Read(data)
	f.want[place] = data
	f.must(f.Append(f.ctx, stream, data))
	f.must(f.Cut(f.ctx, stream))
	return place
}

func (f *fixture) reopen() {
	var err error
	f.Store, err = stripe.Open(f.ctx, f.nodes.Code, f.nodes, f.cache, f.top)
	f.must(err)
	f.Attach(f.nodes.NewSender(), nil)
}

func (f *fixture) commit(note []byte) {
	f.Helper()
	var err error
	f.top, err = f.Commit(f.ctx, note)
	f.must(err)
	f.must(f.nodes.Verify(f.ctx, f.top))
	f.reopen()
}

func (f *fixture) read(p stripe.Place) ([]byte, error) {
	wait, err := f.Begin(f.ctx, p, true)
	if err != nil {
		return nil, err
	}
	return wait()
}

func (f *fixture) readsBack() {
	f.Helper()
	for place, want := range f.want {
		if got, err := f.read(place); err != nil || !bytes.Equal(got, want) {
			f.Fatalf("%+v: %v", place, err)
		}
	}
}

func TestATableGrowsToEveryHeightAndShrinks(t *testing.T) {
	f := newFixture(t, 1, "")
	f.nodes.Shuffles = true
	for _, first := range []uint32{0, 1<<14 - 150, 1<<20 - 150, 1<<26 - 150, math.MaxUint32 - 301} {
		f.must(f.SkipTo(f.ctx, first))
		for range 300 {
			f.add(stripe.Once, 9)
		}
		f.add(2, 9)
		f.readsBack()
		f.commit(nil)
	}
	f.readsBack()
	f.must(f.Append(f.ctx, stripe.Once, []byte{1}))
	if err := f.Cut(f.ctx, stripe.Once); err == nil {
		t.Error("the numbers wrapped around")
	}
	f.reopen()
	var all []uint32
	for label := range ledger.Labels(f.Kept(stripe.Once)).All() {
		all = append(all, label.Offset)
	}
	f.must(f.Drop(f.ctx, stripe.Once, all))
	if f.commit(nil); len(f.nodes.All()) != 2*5+2 {
		t.Errorf("%d stripes are left", len(f.nodes.All()))
	}
	if _, err := f.read(stripe.Place{Length: 9}); !errors.Is(err, stripe.ErrDropped) {
		t.Errorf("a dropped stripe gave %v", err)
	}
}

func TestAnyPartOfAStreamReadsBack(t *testing.T) {
	f, random := newFixture(t, 3, stripe.Cache(t.TempDir())), rand.New(rand.NewPCG(1, 2))
	for stream := range stripe.Stream(2) {
		whole := f.add(stream, 2*f.Code().Capacity()+50_000)
		for range 40 {
			at := random.IntN(int(whole.Length))
			length := 1 + random.IntN(min(int(whole.Length)-at, 1<<random.IntN(21)))
			f.want[stripe.Place{Stream: stream, Address: uint64(at), Length: uint32(length)}] = f.want[whole][at : at+length]
		}
	}
	f.commit(nil)
	f.readsBack()
	f.must(os.RemoveAll(string(f.cache)))
	f.reopen()
	f.readsBack()
	for _, p := range []stripe.Place{{Address: 2*uint64(f.Code().Capacity()) + 50_000, Length: 1}, {Stream: 3, Length: 1}, {Address: 1 << 61, Length: 1}, {Length: math.MaxUint32}} {
		if _, err := f.read(p); err == nil {
			t.Errorf("%+v was read", p)
		}
	}
}

func TestALongHeadLiesUnderAList(t *testing.T) {
	f := newFixture(t, 1, "")
	note := bytes.Repeat([]byte("note"), f.Code().Capacity())
	if f.commit(note); f.top.Levels != 1 || !bytes.Equal(f.Note(), note) {
		t.Fatal(f.top.Levels)
	}
	if f.commit(nil); len(f.nodes.All()) != 2 {
		t.Errorf("%d stripes are left", len(f.nodes.All()))
	}
}

func TestTheCacheSavesFetchesAndIsTrimmed(t *testing.T) {
	f := newFixture(t, 1, stripe.Cache(t.TempDir()))
	f.add(1, 100)
	f.commit(nil)
	f.commit(nil)
	f.cache.Trim(f.Chunks())
	before := f.nodes.Fetches()
	f.reopen()
	f.readsBack()
	if entries, _ := os.ReadDir(string(f.cache)); len(entries) != 2 || f.nodes.Fetches() != before {
		t.Errorf("%d files, and %d fetches", len(entries), f.nodes.Fetches()-before)
	}
}

func TestAHoleIsFinalOnlyIfBothCopiesAreGone(t *testing.T) {
	away, gone, forged := &stripe.Hole{Err: errors.New("away")}, stripetest.ErrGone, stripe.Lost(stripe.ErrMismatch)
	f := newFixture(t, 1, "")
	place := f.add(1, 100)
	f.commit(nil)
	for _, test := range [][3]error{{gone, nil, nil}, {away, nil, nil}, {gone, away, away}, {away, gone, away}, {gone, gone, gone}, {gone, forged, forged}, {forged, gone, forged}, {away, forged, away}} {
		f.nodes.All()[0].Fail(test[0])
		f.nodes.All()[1].Fail(test[1])
		f.reopen()
		if _, err := f.read(place); !errors.Is(err, test[2]) {
			t.Errorf("%v gave %v", test, err)
		}
	}
}

func TestAFetchThatTimesOutIsNotRepeatedForEver(t *testing.T) {
	f := newFixture(t, 1, "")
	place := f.add(stripe.Once, 100)
	f.commit(nil)
	f.Attach(nil, nil)
	f.nodes.All()[0].Fail(context.DeadlineExceeded)
	if _, err := f.read(place); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatal(err)
	}
}

// withLeaf returns a store whose one leaf is stored, and that leaf's copies.
func withLeaf(t *testing.T) (*fixture, []*stripetest.Held) {
	f := newFixture(t, 1, "")
	f.must(f.SkipTo(f.ctx, 256))
	f.add(stripe.Once, 100)
	f.commit(nil)
	return f, f.nodes.All()[1:3]
}

func TestAForgedPageIsNotGivenUp(t *testing.T) {
	f, leaf := withLeaf(t)
	leaf[0].Forge()
	leaf[1].Fail(stripetest.ErrGone)
	if _, err := f.Mend(f.ctx, stripe.Mending{Lacking: f.nodes.Lacking(), Resend: f.nodes.Resend}); !errors.Is(err, stripe.ErrMismatch) {
		t.Fatal(err)
	}
}

// slowNodes have room for one stripe at a time.
type slowNodes struct{ *stripetest.Nodes }

func (n slowNodes) Fetch(ctx context.Context, s *stripe.Stripe, underWay func()) ([][]byte, error) {
	time.Sleep(time.Second)
	return n.Nodes.Fetch(ctx, s, underWay)
}

func TestMendSendsWhileItFetches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 4, "")
		for range 12 {
			f.add(stripe.Once, 1)
		}
		f.commit(nil)
		store, err := stripe.Open(f.ctx, f.nodes.Code, slowNodes{f.nodes}, "", f.top)
		f.must(err)
		sent := f.nodes.Fetches()
		_, err = store.Mend(f.ctx, stripe.Mending{Lacking: f.nodes.Labels(f.nodes.All()...), Resend: func(*stripe.Stripe, []int, [][]byte) error {
			if sent++; f.nodes.Fetches() > sent+3 {
				return errors.New("stripes that have come are held back")
			}
			return nil
		}})
		f.must(err)
	})
}

func TestMendTellsLostFromUnreached(t *testing.T) {
	f := newFixture(t, 1, "")
	places := []stripe.Place{f.add(stripe.Once, 1), f.add(stripe.Once, 2), f.add(stripe.Once, 3)}
	f.commit(nil)
	holes := []error{stripetest.ErrGone, nil, &stripe.Hole{Err: errors.New("away")}}
	for i, hole := range holes {
		f.nodes.All()[i].Fail(hole)
	}
	damage, err := f.Mend(f.ctx, stripe.Mending{Lacking: f.nodes.Lacking()})
	f.must(err)
	for i, place := range places {
		if err := f.HoleAt(place, damage); !errors.Is(err, holes[i]) {
			t.Errorf("stripe %d: %v", i, err)
		}
	}
	f.must(f.Abandon(f.ctx, damage))
	if kept := f.Kept(stripe.Once); !slices.Equal(kept, []ledger.Range{{Start: 1, End: 3}}) {
		t.Error(kept)
	}
}

func TestSamplesAreHeldStripes(t *testing.T) {
	f, _ := withLeaf(t)
	f.add(1, 5)
	f.commit(nil)
	seen := map[*stripetest.Held]bool{}
	for range 300 {
		s, err := f.Sample(f.ctx)
		f.must(err)
		seen[f.nodes.Find(s)] = true
	}
	if len(seen) != 5 || seen[nil] {
		t.Errorf("%d were seen", len(seen))
	}
}
