package history_test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/internal/volume/stripe/stripetest"
)

var (
	readKey = stripe.Key{7}
	noise   = func() []byte {
		data := make([]byte, 2<<20)
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		return data
	}()
)

// files are a snapshot's, by path.
type files map[string][]byte

// A volume is one on nodes in memory, with what its snapshots should hold.
type volume struct {
	testing.TB
	ctx        context.Context
	nodes      *stripetest.Nodes
	random     *rand.Rand
	cache      stripe.Cache
	mostRanges int
	top        stripe.Top
	want       map[uint64]files // by the snapshot's time
}

func newVolume(t testing.TB, data, parity int, seed uint64) *volume {
	return &volume{TB: t, ctx: t.Context(), nodes: stripetest.New(data, parity, seed), random: rand.New(rand.NewPCG(seed, 1)), mostRanges: 1000, want: map[uint64]files{}}
}

func (v *volume) must(err error) {
	if err != nil {
		v.Helper()
		v.Fatal(err)
	}
}

func (v *volume) contents(size int) []byte { return noise[v.random.IntN(len(noise)-size):][:size] }

func (v *volume) version(cache stripe.Cache) history.Version {
	return history.Version{Root: &root.Root{Placing: root.Placing{Top: v.top}}, Code: v.nodes.Code, Key: readKey, Fetcher: v.nodes, Cache: cache}
}

func (v *volume) open(cache stripe.Cache) *history.History {
	v.Helper()
	if len(v.top.Copies) == 0 {
		return history.New(v.version(cache))
	}
	h, err := history.Open(v.ctx, v.version(cache))
	v.must(err)
	return h
}

// An update is the next version under way.
type update struct {
	*volume
	*history.History
	sender *stripetest.Sender
}

func (v *volume) begin() *update {
	u := &update{v, v.open(v.cache), v.nodes.NewSender()}
	u.Store.Attach(u.sender, nil)
	u.Log.Compression = bloblog.Off
	u.Log.Tune(bloblog.Tuning{Spill: 20, Sorted: 30, Bulk: 25, Filter: 1 << 30})
	return u
}

// put adds a snapshot that is the newest with some files changed. Nil contents remove one.
func (u *update) put(changes files) {
	u.Helper()
	next, want := snapshot.Snapshot{Nanos: uint64(len(u.want) + 1), Root: snapshot.FolderEntry("top")}, files{}
	if newest := u.Newest(); newest != nil {
		next.Root, want = newest.Root, maps.Clone(u.want[newest.Nanos])
	}
	w := history.NewWriter(u.Log, readKey)
	var edits []snapshot.Edit
	for _, path := range slices.Sorted(maps.Keys(changes)) {
		edit := snapshot.Edit{Path: path}
		if delete(want, path); changes[path] != nil {
			edit.Entry, want[path] = new(snapshot.StreamEntry("file")), changes[path]
			file := w.File(u.ctx)
			_, err := file.Write(changes[path])
			u.must(err)
			u.must(file.Finish(edit.Entry))
		}
		edits = append(edits, edit)
	}
	var err error
	next.Root, err = snapshot.Apply(u.ctx, u.Reader(), w, next.Root, edits)
	u.must(err)
	u.Catalog.Snapshots, u.want[next.Nanos] = append(u.Catalog.Snapshots, next), want
}

func (u *update) keepLast(count int) {
	u.Catalog.Snapshots = u.Catalog.Snapshots[max(len(u.Catalog.Snapshots)-count, 0):]
}

func (u *update) prune() {
	u.Helper()
	u.must(u.Prune(u.ctx, u.mostRanges))
}

// commit also frees what the version does not list, and checks that this is exactly what it does not lead to.
func (u *update) commit() {
	u.Helper()
	var err error
	u.top, err = u.Commit(u.ctx)
	u.must(err)
	u.must(u.nodes.Verify(u.ctx, u.top))
	u.must(u.nodes.Keep(u.Store.Chunks()))
	u.cache.Trim(u.Store.Chunks())
}

// read fails the test if a file has other bytes than it should.
func (v *volume) read(blobs snapshot.Source, s *snapshot.Snapshot, path string) error {
	v.Helper()
	r := snapshot.NewReader(blobs)
	entry, err := r.Find(v.ctx, &s.Root, path)
	if err != nil {
		return err
	}
	rest, same := bytes.CutPrefix(v.want[s.Nanos][path], entry.Inline)
	for piece, err := range r.Pieces(v.ctx, &entry) {
		var data []byte
		if err == nil {
			data, err = blobs.Prefetch(v.ctx, piece.ID)()
		}
		if err != nil {
			return err
		}
		if same {
			rest, same = bytes.CutPrefix(rest, data)
		}
	}
	if !same || len(rest) > 0 {
		v.Fatalf("%s of snapshot %d has other bytes", path, s.Nanos)
	}
	return nil
}

func nameOf(s *snapshot.Snapshot, path string) string { return fmt.Sprintf("%d:%s", s.Nanos, path) }

// unreadable reads every file of every snapshot, and names those with holes.
func (v *volume) unreadable(h *history.History) (names []string) {
	v.Helper()
	for i := range h.Catalog.Snapshots {
		s := &h.Catalog.Snapshots[i]
		if s.Root.Files != uint64(len(v.want[s.Nanos])) {
			v.Fatalf("snapshot %d has %d files, want %d", s.Nanos, s.Root.Files, len(v.want[s.Nanos]))
		}
		for path := range v.want[s.Nanos] {
			if err := v.read(h.Blobs, s, path); stripe.IsHole(err) {
				names = append(names, nameOf(s, path))
			} else {
				v.must(err)
			}
		}
	}
	slices.Sort(names)
	return names
}

func (v *volume) readsBack(cache stripe.Cache) {
	v.Helper()
	if names := v.unreadable(v.open(cache)); len(names) > 0 {
		v.Fatalf("%q cannot be read", names)
	}
}

// places returns where the blobs under some entries are.
func (v *volume) places(h *history.History, roots ...*snapshot.Entry) map[snapshot.ID]stripe.Place {
	v.Helper()
	places := map[snapshot.ID]stripe.Place{}
	for _, top := range roots {
		v.must(h.Reader().Blobs(v.ctx, top, func(id snapshot.ID, _ bool) (_ bool, err error) {
			_, seen := places[id]
			places[id], err = h.Log.Locate(v.ctx, id)
			return !seen, err
		}, nil))
	}
	return places
}

func (v *volume) halfLive(h *history.History) {
	v.Helper()
	var roots []*snapshot.Entry
	for i := range h.Catalog.Snapshots {
		roots = append(roots, &h.Catalog.Snapshots[i].Root)
	}
	capacity, live := uint64(v.nodes.Code.Capacity()), [2]map[uint64]uint64{{}, {}}
	for _, p := range v.places(h, roots...) {
		for number, end := h.Store.Numbers(p); number < end; number++ {
			live[p.Stream][number] += min(p.Address+uint64(p.Length), (number+1)*capacity) - max(p.Address, number*capacity)
		}
	}
	for stream, live := range live {
		for _, kept := range h.Store.Kept(stripe.Stream(stream)) {
			for number := kept.Start; number < kept.End; number++ {
				length, err := h.Store.Length(v.ctx, stripe.Stream(stream), number)
				if v.must(err); 2*live[uint64(number)] < uint64(length) {
					v.Fatalf("stripe %d of stream %d has %d live bytes of %d", number, stream, live[uint64(number)], length)
				}
			}
		}
	}
}
