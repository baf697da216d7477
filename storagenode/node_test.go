package storagenode

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/durable/faults"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/por"
)

const keptSlots = 20

// A bench is a storage node's folders and a ledger, with the node driven by hand.
type bench struct {
	t      *testing.T
	chain  *sim.Chain
	dirs   Dirs
	access p2p.Access
}

func newBench(t *testing.T) *bench {
	b := &bench{t: t, chain: sim.New(sim.NewGenesis()), dirs: Dirs{filepath.Join(t.TempDir(), "chunks"), filepath.Join(t.TempDir(), "state")}}
	b.access.Grant = ledger.NewGrant(b.chain.Genesis.ID(), sim.Key("owner"), sim.ID("client"))
	b.access.Shelf = p2p.Shelf{Volume: sim.Volume("v"), Key: sim.TagKey().Public().Bytes()}
	return b
}

// start is a node after a restart that has the first slots of the ledger.
func (b *bench) start(disk durable.Disk, slots int) (*Node, error) {
	g := b.chain.Genesis
	host := must.Get(p2p.NewHost(p2p.Config{Network: &p2p.Network{Genesis: g}, Role: p2p.RoleStorage, Key: sim.Key("a"), Listen: []string{"/ip4/127.0.0.1/tcp/0"}}))
	db := must.Get(store.Open(filepath.Join(b.t.TempDir(), "ledger.db"), g))
	b.t.Cleanup(func() { host.Close(); db.Close() })
	batch := archive.Batch{Slots: b.chain.Slots[:slots]}
	if slots == len(b.chain.Slots) {
		batch.Head = b.chain.Head()
	}
	if err := db.Append(batch); err != nil {
		b.t.Fatal(err)
	}
	n, err := newNode(Config{Host: host, Replica: must.Get(replica.New(replica.Config{Host: host, Store: db})), Key: sim.Key("a"), Dirs: b.dirs, Hold: time.Hour, KeepExpired: keptSlots * g.Period()}, disk)
	if err == nil {
		n.count()
	}
	return n, err
}

// swept restarts the node at the end of the ledger, and lets it tidy up.
func (b *bench) swept() *Node {
	n := must.Get(b.start(durable.Disk{}, len(b.chain.Slots)))
	n.sweepAll(b.t.Context(), b.chain.State)
	return n
}

func (b *bench) upload(n *Node, labels ledger.Labels) error {
	// The powers are known to be good, and checking them takes longer than all the rest.
	if !n.powers.renew(b.access.Shelf.Key) {
		if err := n.powers.put(b.access.Shelf.Key, sim.Powers().Bytes()); err != nil {
			return err
		}
	}
	in, err := n.beginUpload(b.t.Context(), sim.ID("client"), b.access)
	if err != nil {
		return err
	}
	for label := range labels.All() {
		err = errors.Join(err, in.Add(p2p.Chunk{Label: label, Tag: must.Get(sim.TagKey().Tag(label, label.Bytes())), Data: label.Bytes()}))
	}
	return errors.Join(err, in.Commit())
}

func (b *bench) sign(n *Node, update ledger.Update) error {
	_, err := n.sign(b.t.Context(), sim.ID("client"), p2p.SignRequest{Grant: b.access.Grant, Terms: update[0].Terms, OwnerSignature: update[0].OwnerSignature})
	return err
}

func (b *bench) update(labels ledger.Labels) ledger.Update {
	return b.chain.Update("v", 9999, map[string]ledger.Labels{"a": labels})
}

func (b *bench) wantHeld(n *Node, labels ledger.Labels, count uint64) {
	b.t.Helper()
	if missing := must.Get(n.chunks.Missing(b.access.Shelf.ID(), labels, true)); labels.Count()-missing.Count() != count {
		b.t.Fatalf("%d of %d chunks are missing; %d should be held", missing.Count(), labels.Count(), count)
	}
}

func TestWhatTheNodeSignsSurvivesAnyFailedWrite(t *testing.T) {
	faults.Each(t, func(t *testing.T, disk durable.Disk) {
		b, labels := newBench(t), sim.Extent("x", 2)
		update := b.update(labels)
		// One failure costs at most one more try, with no restart.
		twice := func(try func() error) {
			if try() != nil {
				if err := try(); err != nil {
					t.Fatal(err)
				}
			}
		}
		var n *Node
		twice(func() (err error) { n, err = b.start(disk, 0); return err })
		twice(func() error { return b.upload(n, sim.Extent("x", 3)) })
		twice(func() error { return b.sign(n, update) })
		b.chain.Run(5)
		b.wantHeld(b.swept(), labels, 2)

		b.chain.Admit(update)
		n.sweepAll(t.Context(), b.chain.State)
		n = b.swept()
		b.wantHeld(n, sim.Extent("x", 3), 2)
		deal := b.chain.Deal("v", "a")
		statement := deal.Statement(b.chain.Genesis, b.chain.State.Seed(), must.Get(n.prove(t.Context(), deal, b.chain.State.Seed())))
		if err := ledger.VerifyProofs([]ledger.Statement{statement}, 1)[0]; err != nil {
			t.Fatal(err)
		}
	})
}

func TestLeftoversGoInTimeAndPromisesStay(t *testing.T) {
	b, promised, abandoned := newBench(t), sim.Extent("promised", 1), sim.Extent("abandoned", 1)
	n, update := b.swept(), b.update(promised)
	update[0].Terms.AdmitBy = 30
	b.chain.Sign(update)
	if err := errors.Join(b.upload(n, promised.Union(abandoned)), b.sign(n, update)); err != nil {
		t.Fatal(err)
	}
	b.chain.Run(12)
	b.wantHeld(b.swept(), abandoned, 1)
	b.chain.Run(18)
	b.wantHeld(b.swept(), abandoned, 0)
	b.wantHeld(b.swept(), promised, 1)
	b.chain.Run(1)
	if n = b.swept(); len(must.Get(n.chunks.Shelves())) > 0 || len(must.Get(os.ReadDir(b.dirs.holds()))) > 0 {
		t.Fatal("a promise that can no longer be admitted is still held")
	}
}

func TestAnOldLedgerFreesNothing(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 1)
	b.chain.Run(3)
	update := b.update(labels)
	if n := b.swept(); errors.Join(b.upload(n, labels), b.sign(n, update)) != nil {
		t.Fatal("the upload failed")
	}
	b.chain.Admit(update)
	b.swept() // now only the deal keeps the chunk
	restored := must.Get(b.start(durable.Disk{}, 2))
	restored.sweepAll(t.Context(), restored.config.Replica.Position().State)
	b.wantHeld(restored, labels, 1)
}

func TestTwoUploadsCannotInterleaveOneChunk(t *testing.T) {
	b := newBench(t)
	n, label := b.swept(), por.Label{Extent: por.Extent{7}}
	if err := b.upload(n, nil); err != nil {
		t.Fatal(err)
	}
	first := must.Get(n.beginUpload(t.Context(), sim.ID("client"), b.access))
	if err := first.Add(p2p.Chunk{Label: label, Tag: must.Get(sim.TagKey().Tag(label, []byte("x"))), Data: []byte("x")}); err != nil {
		t.Fatal(err)
	}
	if err := b.upload(n, ledger.LabelsOf(label)); !errors.Is(err, p2p.Conflict) || first.Commit() != nil {
		t.Fatal(err)
	}
	b.wantHeld(n, ledger.LabelsOf(label), 1)
}

func TestStartingReadsNoShelf(t *testing.T) {
	b := newBench(t)
	first := b.swept()
	if err := b.upload(first, sim.Extent("x", 1)); err != nil {
		t.Fatal(err)
	}
	n := must.Get(New(first.config))
	if n.Status().Used > 0 || len(n.shelves) > 0 {
		t.Fatal("New walked the store")
	}
	if n.count(); n.Status().Used == 0 {
		t.Fatal("the count that follows finds nothing")
	}
}
