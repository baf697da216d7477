package bloblog

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/internal/volume/stripe/stripetest"
	"github.com/storna/storna/ledger"
)

type fixture struct {
	testing.TB
	*Log
	ctx   context.Context
	nodes *stripetest.Nodes
	top   stripe.Top
	want  map[ID][]byte
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{TB: t, ctx: t.Context(), nodes: stripetest.New(1, 1, 1), want: map[ID][]byte{}}
	f.must(f.use(stripe.New(f.nodes.Code, f.nodes, "")))
	return f
}

func (f *fixture) must(err error) {
	if err != nil {
		f.Helper()
		f.Fatal(err)
	}
}

func (f *fixture) use(store *stripe.Store) (err error) {
	store.Attach(f.nodes.NewSender(), nil)
	if f.Log, err = Open(store, stripe.Key{}); err == nil {
		f.Compression = Off
	}
	return err
}

func (f *fixture) reopen() error {
	store, err := stripe.Open(f.ctx, f.nodes.Code, f.nodes, "", f.top)
	f.must(err)
	return f.use(store)
}

func (f *fixture) commit() {
	f.Helper()
	var err error
	f.top, err = f.Commit(f.ctx, []byte("root"))
	f.must(err)
	f.must(f.nodes.Verify(f.ctx, f.top))
	f.must(f.reopen())
	var used ledger.Labels
	for _, r := range f.runs {
		used = used.Union(ledger.Labels{{Start: r.First, End: r.End}})
	}
	if kept := f.store.Kept(indexStream); !slices.Equal(used, kept) || string(f.Root()) != "root" {
		f.Fatalf("the runs use %v of the stripes %v", used, kept)
	}
}

func (f *fixture) add(data []byte) ID {
	id, err := f.Add(f.ctx, false, data)
	f.must(err)
	f.want[id] = data
	return id
}

func (f *fixture) readsBack() {
	f.Helper()
	for id, want := range f.want {
		if got, err := f.Get(f.ctx, id); err != nil || !bytes.Equal(got, want) {
			f.Fatalf("a blob of %d bytes: %v", len(want), err)
		}
	}
}

// prune keeps what is wanted.
func (f *fixture) prune() {
	f.must(f.Flush(f.ctx))
	marks := f.NewMarks()
	bulk := marks.NewBulk()
	for id := range f.want {
		f.must(bulk.Mark(f.ctx, id))
	}
	if f.must(bulk.Flush(f.ctx)); bulk.Lacks || marks.Count() != uint64(len(f.want)) {
		f.Fatalf("%d of %d blobs were marked", marks.Count(), len(f.want))
	}
	f.must(f.Prune(f.ctx, marks, 1000))
}

func numbered(i, size int) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(i)), make([]byte, size-4)...)
}

func TestBlobsOfEverySizeAndCompressionReadBack(t *testing.T) {
	random := make([]byte, MaxBlob)
	_, _ = rand.NewChaCha8([32]byte{}).Read(random)
	for _, how := range []Compression{Auto, Off, Max} {
		f := newFixture(t)
		f.Compression = how
		for _, size := range []int{0, 1, 1000, MaxBlob} {
			f.add(random[:size])
			f.add(make([]byte, size))
		}
		f.readsBack()
		if _, err := f.Add(f.ctx, false, make([]byte, MaxBlob+1)); err == nil {
			t.Error("too large a blob was added")
		}
		f.commit()
		if f.readsBack(); (f.store.Bytes() > 2*MaxBlob) != (how == Off) {
			t.Errorf("compression %d stored %d bytes", how, f.store.Bytes())
		}
		if f.add(random); f.Grew() {
			t.Error("a blob was stored twice")
		}
		if id, err := f.Add(f.ctx, true, random[:1]); err != nil || f.want[id] != nil {
			t.Error("metadata has the name of contents", err)
		}
	}
}

func TestRunsOfEveryShapeAreSearched(t *testing.T) {
	for _, count := range []int{1, pageEntries, pageEntries + 1, pageEntries * pageEntries, pageEntries*pageEntries + 1} {
		f := newFixture(t)
		for i := range count {
			f.add(numbered(i, 4))
		}
		f.commit()
		f.readsBack()
		if stored, err := f.Has(f.ctx, ID{0x80}); stored || err != nil {
			t.Error(stored, err)
		}
	}
}

func TestALongPutSpillsIntoFewRunsAndStillDeduplicates(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
	f.Tune(Tuning{Spill: 50, Sorted: 100, Bulk: 700, Filter: 500})
	for i := range 3000 {
		f.add(numbered(i, 100))
		if f.add(numbered(random.IntN(i+1), 100)); len(f.runs) > 7 || len(f.fresh) > 50 {
			t.Fatalf("%d runs, and %d entries in memory", len(f.runs), len(f.fresh))
		}
	}
	if f.must(f.Flush(f.ctx)); f.added != 3000 || f.filter == nil {
		t.Fatalf("%d blobs were stored", f.added)
	}
	for id, data := range f.want {
		if data[3]%4 != 0 {
			delete(f.want, id)
		}
	}
	f.prune()
	f.commit()
	if f.readsBack(); len(f.runs) != 1 || f.runs[0].Entries != uint64(len(f.want)) {
		t.Errorf("%d runs, and %d entries for %d blobs", len(f.runs), f.runs[0].Entries, len(f.want))
	}
}

func TestAPruneThatSpreadsScansTheIndexAFewTimes(t *testing.T) {
	f := newFixture(t)
	size := f.nodes.Code.Capacity() - overhead
	// Each blob has most of one stripe, so the stripe after it is thin once it has moved.
	first := f.add(numbered(0, size*3/4))
	for i := range 60 {
		f.add(numbered(i+1, size))
	}
	f.commit()
	delete(f.want, first)
	scans := &countingContext{Context: f.ctx}
	marks := f.NewMarks()
	for id := range f.want {
		_, _, err := marks.Mark(f.ctx, id)
		f.must(err)
	}
	p := &pruning{Log: f.Log, live: marks, moving: f.NewMarks(), tallies: [...]tally{{}, {}}}
	f.must(p.choose(scans, [stripe.Streams][]uint32{}))
	if p.moving.Count() != 60 || scans.asked > 12 {
		t.Errorf("%d blobs move, after %d pages", p.moving.Count(), scans.asked)
	}
	f.prune()
	f.commit()
	f.readsBack()
}

// A countingContext counts the pages that are scanned, since a scan asks at each whether to go on.
type countingContext struct {
	context.Context
	asked int
}

func (c *countingContext) Err() error {
	c.asked++
	return c.Context.Err()
}

func TestBulkMarksKeepBlobsThatStartAlike(t *testing.T) {
	f := newFixture(t)
	ids := []ID{{1, 31: 1}, {1, 31: 2}, {1, 31: 3}}
	for i, id := range ids {
		f.must(f.AddSealed(f.ctx, id, i == 0, []byte("sealed")))
	}
	f.commit()
	marks := f.NewMarks()
	bulk := marks.NewBulk()
	f.must(errors.Join(bulk.Mark(f.ctx, ids[1]), bulk.Mark(f.ctx, ids[2]), bulk.Flush(f.ctx)))
	for i, id := range ids {
		if _, first, err := marks.Mark(f.ctx, id); err != nil || first != (i == 0) || bulk.Lacks {
			t.Error(i, first, err)
		}
	}
	if f.must(errors.Join(bulk.Mark(f.ctx, ID{2}), bulk.Flush(f.ctx))); !bulk.Lacks {
		t.Error("a blob that is not there was found")
	}
}

func TestABlobThatWasAdoptedAndThenLostIsStoredAgain(t *testing.T) {
	f := newFixture(t)
	data := numbered(1, 100)
	f.must(f.store.Append(f.ctx, contentsStream, data))
	f.must(f.store.Cut(f.ctx, contentsStream))
	f.must(f.Adopt(f.ctx, f.keys.name(contentsStream, data), stripe.Place{Length: 100}))
	f.must(f.store.Drop(f.ctx, contentsStream, []uint32{0}))
	f.add(data)
	f.commit()
	f.readsBack()
}

func TestForgedBlobsAreRefused(t *testing.T) {
	keys, data := newKeys(stripe.Key{}), []byte("true")
	id, large := keys.name(contentsStream, data), make([]byte, MaxBlob+1)
	withForm := func(form byte) []byte {
		framed := frame(data)
		framed[nonceSize] = form
		return keys.seal(id, framed, Off)
	}
	for name, forged := range map[string]struct {
		id     ID
		sealed []byte
	}{
		"other bytes":     {id, keys.seal(id, frame([]byte("false")), Off)},
		"another name":    {id, keys.seal(ID{1}, frame(data), Off)},
		"too short":       {id, []byte("short")},
		"no form":         {id, keys.aead.Seal(make([]byte, nonceSize), make([]byte, nonceSize), nil, id[:])},
		"an unknown form": {id, withForm(2)},
		"not compressed":  {id, withForm(formZstd)},
		"a bomb":          {keys.name(contentsStream, large), keys.seal(keys.name(contentsStream, large), frame(large), Auto)},
	} {
		f := newFixture(t)
		f.must(f.AddSealed(f.ctx, forged.id, false, forged.sealed))
		f.commit()
		if _, err := f.Get(f.ctx, forged.id); !errors.Is(err, ErrForged) || !stripe.IsFinal(err) || IsGone(err) {
			t.Error(name, err)
		}
	}
}
