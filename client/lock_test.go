package client_test

import (
	"errors"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// steal stores a version that lists one snapshot of garbage, and nothing else. It keeps the old labels only because it must.
func (s *scene) steal() {
	ctx, d := s.Context(), s.client(&s.secret).Dealer()
	v := must(d.Stored(ctx, "diary"))
	tr := d.Transfer(v)
	keys := must(d.KeysOf(ctx, tr, v))
	h := history.New(history.Version{Code: v.Code, Key: v.Key, Fetcher: tr.FetcherOf(v)})
	uploader := tr.NewUploader(ctx, transfer.Target{Code: v.Code, Keys: keys, Holders: v.Root.Holders})
	h.Store.Attach(uploader, nil)
	garbage := snapshot.StreamEntry("diary")
	garbage.Inline, garbage.Size = []byte("pay up"), 6
	h.Catalog.Snapshots = []snapshot.Snapshot{{Nanos: 1, Root: garbage}}
	next := *v.Root
	next.Top, next.Summary = must(h.Commit(ctx)), h.Summary("diary")
	s.check(uploader.Finish(nil))
	shares := transfer.HoldingsOf(next.Holders, h.Store.Chunks())
	for _, deal := range v.Deals {
		if node := deal.Terms.Provider; v.Custody().Lock.Version > 0 && shares[node] != nil {
			shares[node] = shares[node].Union(deal.Labels)
		}
	}
	lists, _, err := tr.List(ctx, keys, v.Deals, nil, shares)
	s.check(err)
	_, _, err = d.Commit(ctx, tr, v, dealing.Draft{Salt: v.Salt, Root: &next, Keys: keys, Lists: lists}, true)
	s.check(err)
}

func (s *scene) wantSnapshots(h *client.History, want ...string) {
	s.Helper()
	var got []string
	for _, info := range h.Snapshots() {
		data, err := fs.ReadFile(must(h.Snapshot(client.Selector{ID: info.ID})), "diary")
		s.check(err)
		got = append(got, string(data))
	}
	if !slices.Equal(got, want) {
		s.Fatalf("%.20q", got)
	}
}

func TestALockHoldsAgainstTheOwnersKey(t *testing.T) {
	t.Parallel()
	s, ctx := newScene(t), t.Context()
	days := []string{strings.Repeat("monday", 99), strings.Repeat("tuesday", 99), strings.Repeat("wednesday", 99)}
	s.put(days[0])
	s.put(days[1])
	share := must(s.owner.Share(ctx, "diary"))
	if _, err := s.owner.Lock(ctx, "diary", 3*time.Hour); !errors.Is(err, client.ErrInput) || !strings.Contains(err.Error(), "stornad extend") {
		t.Errorf("a lock beyond the term: %v", err)
	}
	must(s.owner.Lock(ctx, "diary", time.Hour))
	if result := must(s.owner.PutReader(ctx, "diary", strings.NewReader(days[2]), client.PutOptions{Keep: &client.Policy{Last: 1}})); result.Snapshots != 3 || result.LockSlot == 0 {
		t.Errorf("%+v", result)
	}
	_, removing := s.owner.Remove(ctx, "diary")
	_, forgetting := s.owner.Forget(ctx, "diary", client.ForgetOptions{})
	_, shortening := s.owner.Lock(ctx, "diary", time.Minute)
	_, rewriting := s.owner.PutReader(ctx, "diary", strings.NewReader("x"), client.PutOptions{Rewrite: true, Force: true})
	for _, err := range []error{removing, forgetting, shortening, rewriting} {
		if !errors.Is(err, client.ErrInput) || !strings.Contains(err.Error(), "locked until") {
			t.Error(err)
		}
	}
	holder := must(s.owner.List(ctx))[0].Deals[0].Provider
	if result, err := s.owner.Repair(ctx, "diary", client.RepairOptions{Replace: []ledger.Identity{holder}}); !errors.Is(err, dealing.ErrStays) || result.Uploaded > 0 {
		t.Errorf("moving a healthy share: %+v, %v", result, err)
	}
	forgeries := s.unsafeForAnyone()
	forgeries["change the key"] = func(f *forgery) { f.terms[0].Key = sim.TagKey().Public().Bytes() }
	s.wantUnsafe(nil, forgeries)

	s.steal()
	days = append(days, "pay up")
	s.wantSnapshots(must(s.client(&s.secret).History(ctx, "diary")), days...)
	s.admit(s.forge(nil, func(f *forgery) { f.terms[0].Manifest, f.terms[1].Manifest = []byte("junk"), []byte("junk") }))
	s.wantSnapshots(must(s.client(&s.secret).History(ctx, "diary")), days...)
	if found, err := must(s.owner.History(ctx, "diary")).Snapshot(client.Selector{At: time.Now().Add(-time.Hour)}); !errors.Is(err, client.ErrInput) {
		t.Errorf("a date before the theft gives %+v, %v", found, err)
	}
	s.wantSnapshots(must(s.client(nil).SharedHistory(ctx, share)), days...)
	if volumes := must(s.client(&s.secret).List(ctx)); len(volumes) != 1 || volumes[0].LockSlot == 0 {
		t.Errorf("%+v", volumes)
	}
}
