package storagenode

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

func (b *bench) check(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

// discard is discardLeftovers without its checks, which the simulated ledger's old dates would fail.
// It comes after a silence.
func (b *bench) discard(n *Node, request p2p.LeftoversRequest) p2p.Leftovers {
	letTimePass(n, p2p.UploadSilence)
	return b.discardAtOnce(n, request)
}

func letTimePass(n *Node, d time.Duration) {
	for _, s := range n.allShelves() {
		s.mu.Lock()
		s.lastUse = s.lastUse.Add(-d)
		s.mu.Unlock()
	}
}

func (b *bench) discardAtOnce(n *Node, request p2p.LeftoversRequest) (last p2p.Leftovers) {
	if request.Grant == (ledger.Grant{}) {
		request.Grant = b.access.Grant
	}
	for _, s := range n.selectShelves(&request) {
		last = must.Get(n.discardFrom(s, &request))
	}
	return last
}

// ask has the node look for labels, as a check or a revival does. That holds them.
func (b *bench) ask(n *Node, labels ledger.Labels) {
	must.Get(n.missing(b.t.Context(), sim.ID("client"), p2p.MissingRequest{Access: b.access, Labels: labels}))
}

func TestDiscardFrees(t *testing.T) {
	stored, left := sim.Extent("stored", 2), sim.Extent("left", 3)
	t.Run("leftovers beside a deal, after a restart", func(t *testing.T) {
		b := newBench(t)
		b.check(b.upload(b.holding(stored, 999), left))
		n := b.swept()
		before := n.Status().Used
		freed := b.discard(n, p2p.LeftoversRequest{}).Bytes
		if freed == 0 || n.Status().Used != before-freed {
			t.Errorf("it freed %d of %d bytes, and %d are left", freed, before, n.Status().Used)
		}
		b.wantHeld(n, left, 0)
		b.wantHeld(n, stored, 2)
	})
	t.Run("all but the labels to keep", func(t *testing.T) {
		b := newBench(t)
		n := b.swept()
		b.check(b.upload(n, left))
		b.discard(n, p2p.LeftoversRequest{Keep: sim.Extent("left", 1)})
		b.wantHeld(b.swept(), left, 1)
	})
	t.Run("a promise that has lapsed", func(t *testing.T) {
		b := newBench(t)
		n, update := b.swept(), b.update(left)
		update[0].Terms.AdmitBy = 2
		b.chain.Sign(update)
		b.check(errors.Join(b.upload(n, left), b.sign(n, update)))
		b.chain.Run(2)
		b.discard(b.swept(), p2p.LeftoversRequest{})
		b.wantHeld(b.swept(), left, 3)
		b.chain.Run(1)
		b.discard(b.swept(), p2p.LeftoversRequest{})
		b.wantHeld(b.swept(), left, 0)
	})
	t.Run("leftovers under the name of a volume that expired and was freed", func(t *testing.T) {
		b := newBench(t)
		b.holding(stored, 3)
		b.chain.Run(3+keptSlots, "a")
		n := b.swept()
		b.check(b.upload(n, left))
		b.discard(n, p2p.LeftoversRequest{})
		b.wantHeld(n, left, 0)
	})
	t.Run("chunks of a running put, which the node then will not sign for", func(t *testing.T) {
		b := newBench(t)
		n := b.swept()
		b.check(b.upload(n, left))
		b.discard(n, p2p.LeftoversRequest{})
		if err := b.sign(n, b.update(left)); !errors.Is(err, p2p.NotFound) {
			t.Error(err)
		}
	})
}

func TestDiscardSpares(t *testing.T) {
	labels := sim.Extent("x", 2)
	uploaded := func(b *bench) *Node {
		n := b.swept()
		b.check(b.upload(n, labels))
		return n
	}
	for name, arrange := range map[string]func(*bench) *Node{
		"a signed update": func(b *bench) *Node {
			n := uploaded(b)
			b.check(b.sign(n, b.update(labels)))
			return n
		},
		"a signed update, after a restart": func(b *bench) *Node {
			b.check(b.sign(uploaded(b), b.update(labels)))
			return b.swept()
		},
		"an expired volume": func(b *bench) *Node {
			b.holding(labels, 3)
			b.chain.Run(4, "a")
			n := b.swept()
			b.ask(n, labels)
			return n
		},
		"an expired volume that a repair had brought back to an empty disk": func(b *bench) *Node {
			n := b.holding(labels, 3)
			b.check(errors.Join(n.chunks.Sweep(b.access.Shelf.ID(), nil), os.RemoveAll(b.dirs.holds())))
			uploaded(b)
			b.chain.Run(4, "a")
			n = b.swept()
			b.ask(n, labels)
			return n
		},
		"a shelf whose holds were lost": func(b *bench) *Node {
			uploaded(b)
			b.check(os.RemoveAll(b.dirs.holds()))
			n := b.swept()
			b.ask(n, labels)
			return n
		},
		"holds that are older than promises": func(b *bench) *Node {
			type oldHolds struct {
				_       struct{} `cbor:",toarray"`
				Shelf   p2p.Shelf
				Seen    uint64
				Extents []hold
			}
			old := oldHolds{Shelf: b.access.Shelf, Extents: []hold{{Extent: labels[0].Extent, Until: 9, Version: 1}}}
			data := codec.File[oldHolds]{Kind: "holds", Version: 1}.Encode(old)
			must.Get(holdsFile.Decode(data))
			b.check(os.WriteFile(uploaded(b).holdsPath(b.access.Shelf.ID()), data, 0o600))
			return b.swept()
		},
		"a deal that the node's restored ledger lacks": func(b *bench) *Node {
			b.chain.Run(3)
			b.check(b.upload(b.holding(labels, 999), sim.Extent("left", 1)))
			return must.Get(b.start(durable.Disk{}, 2))
		},
		"a shelf with an open upload": func(b *bench) *Node {
			n := uploaded(b)
			open := must.Get(n.beginUpload(b.t.Context(), sim.ID("client"), b.access))
			b.t.Cleanup(func() { b.check(open.Commit()) })
			if !b.discard(n, p2p.LeftoversRequest{}).InUse {
				b.t.Error("the reply does not say that the shelf is in use")
			}
			return n
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			n := arrange(b)
			b.discard(n, p2p.LeftoversRequest{})
			b.wantHeld(n, labels, 2)
		})
	}
	t.Run("a first upload that is still open", func(t *testing.T) {
		b := newBench(t)
		n, label := b.swept(), labels.At([]uint64{0})[0]
		b.check(b.upload(n, nil))
		open := must.Get(n.beginUpload(t.Context(), sim.ID("client"), b.access))
		b.check(open.Add(p2p.Chunk{Label: label, Tag: must.Get(sim.TagKey().Tag(label, []byte("x"))), Data: []byte("x")}))
		if !b.discard(n, p2p.LeftoversRequest{}).InUse {
			t.Error("the reply does not say that the shelf is in use")
		}
		b.check(open.Commit())
		b.wantHeld(n, labels, 1)
	})
	t.Run("volumes that the request does not mean", func(t *testing.T) {
		b := newBench(t)
		n := uploaded(b)
		stranger := ledger.NewGrant(b.chain.Genesis.ID(), sim.Key("stranger"), sim.ID("client"))
		b.discard(n, p2p.LeftoversRequest{Grant: stranger, Only: []tree.Hash{b.access.Shelf.Volume.Alias}})
		b.discard(n, p2p.LeftoversRequest{Only: []tree.Hash{sim.Volume("other").Alias}})
		b.discard(n, p2p.LeftoversRequest{Except: []tree.Hash{b.access.Shelf.Volume.Alias}})
		b.wantHeld(n, labels, 2)
	})
}

func TestDiscardSoonAfterAnUpload(t *testing.T) {
	labels := sim.Extent("x", 2)
	for name, test := range map[string]struct {
		then  func(*bench, *Node) *Node
		named bool
		held  uint64
	}{
		"spares it":                     {held: 2},
		"frees it if its name is given": {named: true},
		"spares it after a restart":     {held: 2, then: func(b *bench, _ *Node) *Node { return b.swept() }},
		"spares it if its holds were renewed": {held: 2, then: func(b *bench, n *Node) *Node {
			letTimePass(n, p2p.UploadSilence)
			b.ask(n, labels)
			return n
		}},
		"frees it if its put has said that it ended": {then: func(b *bench, n *Node) *Node {
			must.Get(n.noteIdle(b.t.Context(), sim.ID("client"), b.access))
			return n
		}},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			n := b.swept()
			b.check(b.upload(n, labels))
			if test.then != nil {
				n = test.then(b, n)
			}
			var request p2p.LeftoversRequest
			if test.named {
				request.Only = []tree.Hash{b.access.Shelf.Volume.Alias}
			}
			b.discardAtOnce(n, request)
			b.wantHeld(n, labels, test.held)
		})
	}
}

func TestDiscardRefuses(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 1)
	b.chain.Run(1)
	n := b.swept()
	b.check(b.upload(n, labels))
	for name, test := range map[string]struct {
		from    string
		keep    ledger.Labels
		refusal error
	}{
		"another peer's grant": {"stranger", nil, p2p.Denied},
		"labels out of order":  {"client", ledger.Labels{{Start: 5, End: 6}, {Start: 1, End: 2}}, p2p.Invalid},
		"under an old head":    {"client", nil, p2p.Failed},
	} {
		t.Run(name, func(t *testing.T) {
			request := p2p.LeftoversRequest{Grant: b.access.Grant, Keep: test.keep}
			if _, err := n.discardLeftovers(t.Context(), sim.ID(test.from), request); !errors.Is(err, test.refusal) {
				t.Error(err)
			}
			b.wantHeld(n, labels, 1)
		})
	}
}
