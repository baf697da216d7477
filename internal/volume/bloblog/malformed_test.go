package bloblog

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/stripe"
)

// page stores any bytes as a page of the index.
func (f *fixture) page(page []byte) entry {
	e := entry{f.keys.name(indexStream, page), f.store.NextPlace(indexStream, len(page)+overhead)}
	f.must(f.store.Append(f.ctx, indexStream, f.keys.seal(e.id, frame(page), Off)))
	return e
}

func leafOf(ids ...ID) (page []byte) {
	for _, id := range ids {
		page = entry{id, stripe.Place{Length: 1}}.appendTo(page)
	}
	return page
}

// branchOf lists one page many times, under ascending IDs.
func branchOf(child entry, times int) (page []byte) {
	for i := range times {
		first := ID{byte(i)}
		page = child.appendTo(append(page, first[:]...))
	}
	return page
}

func runOf(top entry, height uint8, entries uint64) run {
	return run{Top: [entrySize]byte(top.appendTo(nil)), Height: height, Entries: entries, End: math.MaxUint32}
}

// withNote reopens the log with any note, and a byte of contents.
func (f *fixture) withNote(plain []byte) (err error) {
	f.must(f.store.Append(f.ctx, contentsStream, []byte{1}))
	f.top, err = f.store.Commit(f.ctx, f.keys.seal(ID{}, frame(plain), Off))
	f.must(err)
	return f.reopen()
}

func (f *fixture) withRuns(runs ...run) error { return f.withNote(codec.Encode(note{Runs: runs})) }

func TestMalformedNotesAreRefused(t *testing.T) {
	good := runOf(entry{}, 0, 1)
	if err := newFixture(t).withRuns(slices.Repeat([]run{good}, maxRuns)...); err != nil {
		t.Fatal(err)
	}
	for name, runs := range map[string][]run{
		"many runs":               slices.Repeat([]run{good}, maxRuns+1),
		"a high run":              {runOf(entry{}, maxHeight+1, 1)},
		"no entries":              {runOf(entry{}, 0, 0)},
		"more than pages hold":    {runOf(entry{}, 0, pageEntries+1)},
		"more than a stripe hold": {{Height: 3, Entries: 1 << 20, End: 1}},
		"backward stripes":        {{Entries: 1, First: 2, End: 1}},
	} {
		if newFixture(t).withRuns(runs...) == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	if newFixture(t).withNote([]byte("no note")) == nil {
		t.Error("any bytes were accepted")
	}
	f := newFixture(t)
	f.commit()
	if _, err := Open(f.store, stripe.Key{1}); err == nil {
		t.Error("another key was accepted")
	}
}

func TestMalformedPagesAreRefused(t *testing.T) {
	var many []ID
	for i := range pageEntries + 1 {
		many = append(many, ID{1, byte(i)})
	}
	tower := func(f *fixture, e entry) run {
		for range maxHeight {
			e = f.page(branchOf(e, pageEntries))
		}
		return runOf(e, maxHeight, 1<<42)
	}
	for name, build := range map[string]func(*fixture) run{
		"":                     func(f *fixture) run { return runOf(f.page(leafOf(ID{1}, ID{2})), 0, 2) },
		"empty":                func(f *fixture) run { return runOf(f.page(nil), 0, 1) },
		"part of an entry":     func(f *fixture) run { return runOf(f.page(leafOf(ID{1}, ID{2})[1:]), 0, 2) },
		"long":                 func(f *fixture) run { return runOf(f.page(branchOf(f.page(leafOf(many...)), 1)), 1, 200) },
		"uncounted":            func(f *fixture) run { return runOf(f.page(leafOf(ID{1}, ID{2})), 0, 1) },
		"out of order":         func(f *fixture) run { return runOf(f.page(leafOf(ID{2}, ID{1})), 0, 2) },
		"a leaf for a branch":  func(f *fixture) run { return runOf(f.page(leafOf(ID{1})), 1, 1) },
		"one leaf, many times": func(f *fixture) run { return tower(f, f.page(leafOf(ID{1}))) },
		"no leaf, many times":  func(f *fixture) run { return tower(f, entry{}) },
	} {
		f := newFixture(t)
		f.must(f.withRuns(build(f)))
		if err := f.scanRun(f.ctx, 0, nil, func(hit) {}); (err == nil) != (name == "") || stripe.IsHole(err) {
			t.Errorf("%q gave %v", name, err)
		}
	}
}

func TestAnEntryFarIntoAClaimedRunTakesLittleMemory(t *testing.T) {
	f, id := newFixture(t), ID{0xff}
	e := f.page(leafOf(id))
	for range maxHeight {
		e = f.page(branchOf(e, pageEntries))
	}
	f.must(f.withRuns(runOf(e, maxHeight, 1<<42)))
	marks := f.NewMarks()
	if _, first, err := marks.Mark(f.ctx, id); err != nil || !first || len(marks.runs[0]) != 1 {
		t.Fatal(first, err)
	}
}

func TestAnEntryLongerThanAnyBlobDoesNotCount(t *testing.T) {
	f := newFixture(t)
	f.must(f.AddSealed(f.ctx, ID{1}, false, make([]byte, MaxBlob+overhead+1)))
	f.must(f.withRuns(runOf(f.page(entry{ID{1}, f.fresh[ID{1}]}.appendTo(nil)), 0, 1)))
	if _, err := f.Get(f.ctx, ID{1}); !errors.Is(err, stripe.ErrDropped) {
		t.Fatal(err)
	}
}

func FuzzIndex(f *testing.F) {
	f.Add(leafOf(ID{1}, ID{2}), uint8(0), uint64(2))
	f.Add(branchOf(entry{place: stripe.Place{Stream: indexStream, Length: 50}}, 2), uint8(1), uint64(200))
	f.Fuzz(func(t *testing.T, page []byte, height uint8, entries uint64) {
		f := newFixture(t)
		if f.withRuns(runOf(f.page(page), height, entries)) != nil {
			return
		}
		var id ID
		copy(id[:], page)
		if _, err := f.Get(f.ctx, id); err == nil {
			t.Fatal("a blob was made up")
		}
		var last []byte
		_ = f.scanRun(f.ctx, 0, nil, func(h hit) { // it may fail, once it has yielded what is in order
			if h.position >= entries || bytes.Compare(last, h.id[:]) >= 0 {
				t.Fatalf("%+v was yielded", h)
			}
			last = h.id[:]
		})
	})
}

func FuzzNote(f *testing.F) {
	f.Add(codec.Encode(note{Runs: []run{runOf(entry{}, 1, 200)}, Root: []byte("root")}))
	f.Fuzz(func(t *testing.T, plain []byte) {
		if f := newFixture(t); f.withNote(plain) == nil {
			if stored, _ := f.Has(f.ctx, ID{1}); stored {
				t.Fatal("a blob was made up")
			}
		}
	})
}
