package history_test

import (
	"crypto/sha256"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/manifest"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/internal/volume/stripe/stripetest"
)

// released stores a volume of format 1 at 1+0, whose manifest lies under a list.
func released(t *testing.T) (*volume, history.Version) {
	v := newVolume(t, 1, 0, 1)
	sender := v.nodes.NewSender()
	store := func(stream []byte, each int) (last stripe.Stripe, list []byte) {
		for part := range slices.Chunk(stream, each) {
			sum := sha256.Sum256(part)
			last = stripe.Stripe{Length: uint32(len(part)), Sum: sum[:]}
			v.must(sender.Send(&last, 0, [][]byte{part}))
			v.must(sender.Sync())
			list = append(list, codec.Encode(manifest.Stripe{Length: last.Length, Sum: sum, Run: last.Run, Offsets: last.Offsets})...)
		}
		return last, list
	}
	want := files{"a": v.contents(10), "d/empty": {}, "d/large": v.contents(250_000), "z": v.contents(60_000)}
	var listing []byte
	entries := []manifest.Entry{
		{Kind: manifest.Folder}, {Depth: 1, Name: []byte("a"), Size: 10}, {Depth: 1, Name: []byte("d"), Kind: manifest.Folder},
		{Depth: 2, Name: []byte("empty")}, {Depth: 2, Name: []byte("large"), Size: 250_000},
		{Depth: 1, Name: []byte("link"), Kind: manifest.Link, Target: []byte("a")}, {Depth: 1, Name: []byte("z"), Size: 60_000},
	}
	for _, e := range entries {
		listing = append(listing, codec.Encode(e)...)
	}
	_, contents := store(slices.Concat(want["a"], want["d/large"], want["z"]), 100_000)
	_, list := store(append(listing, contents...), 200)
	top, _ := store(list, 100_000)
	version := v.version("")
	version.Root = &root.Root{Placing: root.Placing{Top: stripe.Top{Copies: stripe.Copies{top}}}, Legacy: &manifest.Root{Levels: 2}}
	version.Root.Entries, version.Admitted, v.want[1] = uint64(len(entries)), (&snapshot.Snapshot{Nanos: 1}).Time(), want
	return v, version
}

func TestAVolumeOfFormat1IsReadCheckedAndConverted(t *testing.T) {
	for lostStripe, lostPaths := range map[int][]string{-1: nil, 0: {"a", "d/large"}, 1: {"d/large"}, 3: {"z"}} {
		v, version := released(t)
		h, err := history.Open(v.ctx, version)
		v.must(err)
		store, err := history.OpenStore(v.ctx, version)
		v.must(err)
		if v.must(v.nodes.Keep(store.Chunks())); lostStripe >= 0 {
			v.nodes.All()[lostStripe].Fail(stripetest.ErrGone)
		}
		var want, leftOut []string
		for _, path := range lostPaths {
			want = append(want, nameOf(h.Newest(), path))
		}
		damage, err := store.Mend(v.ctx, stripe.Mending{Lacking: v.nodes.Lacking()})
		v.must(err)
		for _, got := range [][]string{v.unreadable(h), v.named(h, history.Checking{Share: 1}), v.named(h, history.Checking{Damage: damage})} {
			if !slices.Equal(got, want) {
				t.Errorf("stripe %d cost %q, want %q", lostStripe, got, want)
			}
		}

		to := newVolume(t, 2, 1, 2)
		u := to.begin()
		converted, err := history.Convert(v.ctx, h.Reader(), &h.Newest().Root, history.NewWriter(u.Log, readKey), nil, func(path string) {
			delete(v.want[1], path)
			leftOut = append(leftOut, path)
		})
		if v.must(err); !slices.Equal(leftOut, lostPaths) || converted.Links != 1 {
			t.Errorf("%q were left out, and %d links kept", leftOut, converted.Links)
		}
		u.Catalog.Snapshots, to.want = []snapshot.Snapshot{{Nanos: 1, Root: converted}}, v.want
		u.commit()
		to.readsBack("")
	}
}
