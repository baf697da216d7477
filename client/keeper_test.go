package client_test

import (
	"bytes"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
)

const dearDiary = "Dear diary, nobody must read this. "

// The test has all that a keeper holds: its key, the ledger, and every chunk.
func TestAKeeperCanOnlyKeep(t *testing.T) {
	t.Parallel()
	s, key, ctx := newScene(t), sim.Key("keeper"), t.Context()
	s.put(strings.Repeat(dearDiary, 100))
	must(s.owner.AddKeeper(ctx, "diary", sim.ID("keeper"), client.MandateOptions{For: 3 * time.Hour, Grace: time.Millisecond}))
	view := s.client(nil).Dealer().Config
	view.Keeper = keyring.NewKeeper(key, s.network.Genesis.ID(), view.Host.ID())
	d := dealing.New(view, nil)
	v := must(d.Lookup(ctx, s.owner.Dealer().Owner.VolumeID("diary")))
	tr, repairKey := d.Transfer(v), must(d.Keeper.RepairKey(v.ID, d.Mandate(v).RepairKey))
	keys, store := must(d.KeysOf(ctx, tr, v)), must(stripe.Open(ctx, v.Code, tr.FetcherOf(v), "", v.Root.Top))

	var seen []byte
	var last *stripe.Stripe
	lacking := transfer.HoldingsOf(v.Root.Holders, store.Chunks()).ByColumn(v.Root.Holders, store.Chunks())
	must(store.Mend(ctx, stripe.Mending{Lacking: lacking, Resend: func(one *stripe.Stripe, _ []int, pieces [][]byte) error {
		seen, last = slices.Concat(seen, slices.Concat(pieces...)), one
		return nil
	}}))
	if len(seen) < 100*len(dearDiary) || bytes.Contains(slices.Concat(seen, codec.Encode(v.Root.Summary)), []byte("diary")) {
		t.Errorf("it sees a name or the contents in %d bytes", len(seen))
	}
	if _, _, err := root.Open(v.Newest.Terms.Manifest, repairKey); !errors.Is(err, root.ErrKey) {
		t.Errorf("its key opens the summary: %v", err)
	}
	if _, err := bloblog.Open(store, repairKey); err == nil {
		t.Error("its key opens the index")
	}

	// The free node has no chunk under the label, so only the tag stands in the way.
	holder, access := v.Root.Holders[0], keys.Shelves[0]
	var free ledger.Identity
	s.forge(key, func(f *forgery) { free = f.free })
	s.check(tr.Prepare(ctx, free, keys))
	send := func(to ledger.Identity, data []byte) error {
		tag, _ := last.Tag(0)
		return tr.SendAll(ctx, to, access, func(send func(p2p.Chunk) error) error {
			return send(p2p.Chunk{Label: last.Label(0), Tag: tag, Data: data})
		})
	}
	other := v.Code.Seal(last.Label(0), make([]byte, v.Code.PieceSize(last)))
	if err := send(free, other); !errors.Is(err, p2p.Invalid) {
		t.Errorf("other contents under the owner's tag: %v", err)
	}
	_ = send(holder, other) // what it has stays, as the restore shows
	chunk := must(d.Host.Download(ctx, holder, p2p.DownloadRequest{Shelf: access.Shelf.ID(), Label: last.Label(0)}, nil))
	if bytes.Equal(chunk, other) || send(free, chunk) != nil {
		t.Error("it changed a chunk, or cannot copy one")
	}
	own, segments, stranger := access, access, access
	own.Shelf.Key, segments.Shelf.Kind, stranger.Grant = sim.TagKey().Public().Bytes(), p2p.Segments, ledger.NewGrant(s.network.Genesis.ID(), key, free)
	for _, foreign := range []p2p.Access{own, segments, stranger} {
		if _, err := p2p.Call(ctx, d.Host, free, p2p.MethodPrepare, p2p.PrepareRequest{Access: foreign}); !errors.Is(err, p2p.Denied) {
			t.Errorf("another shelf or bearer: %v", err)
		}
	}
	if _, err := p2p.Call(ctx, d.Host, free, p2p.MethodRelease, access); !errors.Is(err, p2p.Denied) {
		t.Errorf("freeing a shelf: %v", err)
	}

	renew := func(f *forgery) { f.terms[0].End++ }
	forgeries := s.unsafeForAnyone()
	delete(forgeries, "change the custody") // that breaks the owner's signature
	forgeries["renew beyond the mandate"] = func(f *forgery) { f.terms[0].End = d.Mandate(v).Until + 1 }
	forgeries["change the manifest"] = func(f *forgery) { f.terms[0].Manifest, f.terms[1].Manifest = nil, nil }
	s.wantUnsafe(key, forgeries)
	if err := errors.Join(s.offer(s.forge(key, renew), false)...); !errors.Is(err, p2p.Invalid) {
		t.Errorf("terms without their update: %v", err)
	}
	s.admit(s.forge(key, renew))

	must(s.owner.RemoveKeeper(ctx, "diary", sim.ID("keeper")))
	s.wantUnsafe(key, map[string]func(*forgery){"renew once dismissed": func(f *forgery) {
		for _, terms := range f.terms {
			terms.End, terms.Manifest, terms.Custody = terms.End+1, v.Newest.Terms.Manifest, *v.Custody()
		}
	}})
	if _, err := p2p.Call(ctx, d.Host, holder, p2p.MethodPrepare, p2p.PrepareRequest{Access: access}); !errors.Is(err, p2p.Denied) {
		t.Errorf("a shelf once dismissed: %v", err)
	}
	if got := must(fs.ReadFile(must(s.owner.Open(ctx, "diary")), "diary")); string(got) != strings.Repeat(dearDiary, 100) {
		t.Error("the volume has changed")
	}
}
