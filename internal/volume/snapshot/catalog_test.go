package snapshot_test

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/ledger"
)

func TestCatalogsComeBack(t *testing.T) {
	for _, count := range []int{0, 1, 10_000} {
		f := newFixture(t)
		want := snapshot.Catalog{Policy: snapshot.Policy{Last: 1, Hourly: 2, Daily: -1, Weekly: math.MaxInt32, Yearly: 5, Within: math.MaxInt64, Replaced: time.Duration(count)}}
		for i := range count {
			want.Snapshots = append(want.Snapshots, snapshot.Snapshot{Nanos: uint64(i), Root: link("l", "x"), Source: noise(byte(i), 500), Damaged: i%2 == 0, Partial: i%3 == 0})
		}
		data, err := want.Encode()
		f.must(err)
		got, err := snapshot.DecodeCatalog(data)
		f.must(err)
		if got.Policy != want.Policy || !bytes.Equal(codec.Encode(got.Snapshots), codec.Encode(want.Snapshots)) {
			t.Errorf("%d snapshots came back as %d, under %v", count, len(got.Snapshots), got.Policy)
		}
	}
}

func TestBadCatalogsAreRefused(t *testing.T) {
	policy, bad := codec.Encode([]uint64{1, 1, 1, 1, 1, 1, 1}), snapshot.Snapshot{Root: link("l", "")}
	for name, data := range map[string][]byte{
		"empty":         nil,
		"bad count":     codec.Encode([]uint64{math.MaxUint32, 1, 1, 1, 1, 1, 1}),
		"bad duration":  codec.Encode([]uint64{1, 1, 1, 1, 1, 1, math.MaxUint64}),
		"bad grace":     codec.Encode([]uint64{1, 1, 1, 1, 1, 1, 1, math.MaxUint64}),
		"bad root":      slices.Concat(policy, codec.Encode(bad)),
		"too many":      slices.Concat(policy, bytes.Repeat(codec.Encode(snapshot.Snapshot{}), snapshot.MaxSnapshots+1)),
		"bad omissions": slices.Concat(policy, codec.Encode(snapshot.Snapshot{Omissions: []snapshot.Entry{snapshot.FolderEntry("")}})),
		"cut short":     slices.Concat(policy, []byte{0x84}),
	} {
		if _, err := snapshot.DecodeCatalog(data); !errors.Is(err, ledger.RuleEncoding) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	for i, c := range []snapshot.Catalog{
		{Policy: snapshot.Policy{Last: -2}},
		{Snapshots: []snapshot.Snapshot{bad}},
		{Snapshots: []snapshot.Snapshot{{Source: make([]byte, snapshot.MaxCatalog)}}},
	} {
		if _, err := c.Encode(); err == nil {
			t.Errorf("wrote catalog %d, which could not be read", i)
		}
	}
}

func TestASnapshotIsKeptFromWhenItWasReplaced(t *testing.T) {
	var snapshots []snapshot.Snapshot
	for _, minute := range []time.Duration{0, 10, 5000, 5005, 5010} {
		snapshots = append(snapshots, snapshot.Snapshot{Nanos: uint64(minute * time.Minute)})
	}
	if kept := (snapshot.Policy{Replaced: time.Hour}).Keep(snapshots, time.Now()); !slices.Equal(kept, []bool{false, true, true, true, true}) {
		t.Error(kept)
	}
}

func TestDamageDoesNotChangeASnapshotsID(t *testing.T) {
	whole, damaged, later := snapshot.Snapshot{Nanos: 1}, snapshot.Snapshot{Nanos: 1, Damaged: true, Partial: true, Omissions: []snapshot.Entry{{}}}, snapshot.Snapshot{Nanos: 2}
	if id := whole.ID(); len(id) != 16 || id != damaged.ID() || id == later.ID() || !damaged.Damaged {
		t.Errorf("the IDs are %s, %s and %s", id, damaged.ID(), later.ID())
	}
}

func TestPolicies(t *testing.T) {
	var snapshots []snapshot.Snapshot
	for _, text := range []string{
		"2024-06-01 12:00", "2025-11-30 12:00", "2025-12-28 12:00", "2025-12-29 12:00", // a Sunday, then a Monday
		"2026-01-01 12:00", "2026-01-01 23:30", "2026-01-02 09:10", "2026-01-02 09:50",
	} {
		at, err := time.Parse("2006-01-02 15:04", text)
		if err != nil {
			t.Fatal(err)
		}
		snapshots = append(snapshots, snapshot.Snapshot{Nanos: uint64(at.UnixNano())})
	}
	for _, c := range []struct {
		policy     snapshot.Policy
		hoursEast  int
		kept, text string
	}{
		{snapshot.Policy{}, 0, ".......k", "none"},
		{snapshot.Policy{Last: 3}, 0, ".....kkk", "last 3"},
		{snapshot.Policy{Last: -1}, 0, "kkkkkkkk", "all"},
		{snapshot.Policy{Hourly: 3}, 0, "....kk.k", "3 hourly"},
		{snapshot.Policy{Daily: 3}, 0, "...k.k.k", "3 daily"},
		{snapshot.Policy{Daily: 3}, 1, "...kk..k", "3 daily"},
		{snapshot.Policy{Weekly: 2}, 0, "..k....k", "2 weekly"},
		{snapshot.Policy{Monthly: 3}, 0, ".k.k...k", "3 monthly"},
		{snapshot.Policy{Last: 2, Yearly: -1}, 0, "k..k..kk", "last 2, all yearly"},
		{snapshot.Policy{Within: 40 * time.Minute}, 0, ".......k", "all within 40min"},
		{snapshot.Policy{Hourly: 100}, 0, "kkkkkk.k", "100 hourly"},
		{snapshot.Policy{Within: 11 * time.Hour}, 0, ".....kkk", "all within 11h"},
		{snapshot.Policy{Within: 48 * time.Hour}, 0, "....kkkk", "all within 2d"},
		{snapshot.DefaultPolicy, 0, "kkkkkkkk", "last 10, 30 daily, 12 monthly, all within 7d"},
	} {
		kept := []byte("........")
		for i, keep := range c.policy.Keep(snapshots, snapshots[7].Time().In(time.FixedZone("", c.hoursEast*3600))) {
			if keep {
				kept[i] = 'k'
			}
		}
		if string(kept) != c.kept || c.policy.String() != c.text || (c.policy.Check() != nil) != (c.text == "none") {
			t.Errorf("%q keeps %s (%v), want %q to keep %s", c.policy, kept, c.policy.Check(), c.text, c.kept)
		}
	}
	for _, policy := range []snapshot.Policy{{Daily: -2}, {Within: -time.Hour}} {
		if policy.Check() == nil {
			t.Errorf("%#v passes", policy)
		}
	}
	if kept := snapshot.DefaultPolicy.Keep(nil, time.Now()); len(kept) > 0 {
		t.Errorf("of no snapshots, kept %v", kept)
	}
}

func TestCatalogVersions(t *testing.T) {
	oldDefault := snapshot.Policy{Last: 10, Daily: 30, Monthly: 12}
	t.Run("the default of version 1 becomes today's", func(t *testing.T) {
		if c := must.Get(snapshot.DecodeCatalog(codec.Encode([]uint64{11, 1, 31, 1, 13, 1, 1}))); c.Policy != snapshot.DefaultPolicy {
			t.Error(c.Policy)
		}
	})
	t.Run("another policy of version 1 stays", func(t *testing.T) {
		if c := must.Get(snapshot.DecodeCatalog(codec.Encode([]uint64{11, 1, 31, 1, 1, 1, 1}))); c.Policy != (snapshot.Policy{Last: 10, Daily: 30}) {
			t.Error(c.Policy)
		}
	})
	t.Run("the old default can still be asked for", func(t *testing.T) {
		if c := must.Get(snapshot.DecodeCatalog(must.Get((&snapshot.Catalog{Policy: oldDefault}).Encode()))); c.Policy != oldDefault {
			t.Error(c.Policy)
		}
	})
	t.Run("a newer one says to upgrade", func(t *testing.T) {
		if _, err := snapshot.DecodeCatalog(codec.Encode(uint64(3))); !errors.Is(err, codec.ErrNewer) {
			t.Error(err)
		}
	})
}
