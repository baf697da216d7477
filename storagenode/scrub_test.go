package storagenode

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
)

// holding returns a node with a deal in force for these labels.
func (b *bench) holding(labels ledger.Labels, end uint64) *Node {
	n, update := b.swept(), b.chain.Update("v", end, map[string]ledger.Labels{"a": labels})
	if err := errors.Join(b.upload(n, labels), b.sign(n, update)); err != nil {
		b.t.Fatal(err)
	}
	b.chain.Admit(update)
	return b.swept()
}

// lose takes chunks off the disk behind the node's back.
func (b *bench) lose(n *Node, all ledger.Labels, positions ...uint64) ledger.Labels {
	lost := ledger.LabelsOf(all.At(positions)...)
	if err := n.chunks.Sweep(b.access.Shelf.ID(), all.Minus(lost)); err != nil {
		b.t.Fatal(err)
	}
	return lost
}

func (b *bench) wantReported(n *Node, want ledger.Labels) {
	b.t.Helper()
	if report := must.Get(n.reportDamage(b.t.Context(), sim.ID("client"), b.access)); !slices.Equal(report.Labels, want) || report.More {
		b.t.Fatalf("the node reports %+v, and has lost %v", report, want)
	}
}

func atOnce(time.Duration) bool { return true }

func TestAScrubGoesOnAfterARestartWithWhatItFound(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 40).Union(sim.Extent("y", 40))
	n := b.holding(labels, 9999)
	early := b.lose(n, labels, 3)
	n.scrub(t.Context(), func(time.Duration) bool { return false })
	stopped, stop := context.WithCancel(t.Context())
	stop()
	n.keepScrubFile(stopped)

	n = b.swept()
	b.wantReported(n, early)
	if scrub := n.Status().Scrub; !scrub.Running || scrub.Read != scrubBatch || scrub.Chunks != 80 || scrub.Overdue(time.Now()) || !scrub.Overdue(time.Now().Add(31*units.Day)) {
		t.Fatalf("%+v", scrub)
	}
	// One lies just behind the place that the pass has reached, and one just ahead.
	all := early.Union(b.lose(n, labels, scrubBatch-1, scrubBatch))
	n.scrub(t.Context(), atOnce)
	b.wantReported(n, early.Union(ledger.LabelsOf(labels.At([]uint64{scrubBatch})...)))
	if scrub := n.Status().Scrub; scrub.Running || scrub.Read != 80 || scrub.Finished.IsZero() {
		t.Fatalf("%+v", scrub)
	}
	n.scrub(t.Context(), atOnce)
	b.wantReported(n, all)
	if err := b.upload(n, all); err != nil {
		t.Fatal(err)
	}
	b.wantReported(n, nil)
}

func TestOnlyTrueDamageStaysReported(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 2)
	n, id := b.holding(labels, 9999), b.access.Shelf.ID()
	n.noteDamage(id, labels.Union(sim.Extent("dropped", 1)))
	b.wantReported(n, labels)
	if _, err := n.reportDamage(t.Context(), sim.ID("stranger"), b.access); !errors.Is(err, p2p.Denied) {
		t.Error(err)
	}
	for _, scrub := range []bool{false, true} {
		b.wantReported(n, labels)
		must.Get(n.missing(t.Context(), sim.ID("client"), p2p.MissingRequest{Access: b.access, Labels: labels, Scrub: scrub}))
	}
	b.wantReported(n, nil)
	n.noteDamage(id, labels)
	if n.scrub(t.Context(), atOnce); len(n.damaged(id)) > 0 {
		t.Error("a scrub leaves", n.damaged(id))
	}
	var scattered []por.Label
	for i := range uint32(p2p.MaxDamageRanges) {
		scattered = append(scattered, por.Label{Offset: 2 * i})
	}
	if n.noteDamage(id, ledger.LabelsOf(scattered...)); !must.Get(n.reportDamage(t.Context(), sim.ID("client"), b.access)).More {
		t.Error("a node that has lost count does not say so")
	}
}

func TestAScrubWaitsForProofsAndForAMissingDisk(t *testing.T) {
	b := newBench(t)
	n, away := b.holding(sim.Extent("x", 1), 9999), filepath.Join(t.TempDir(), "away")
	stopped, stop := context.WithCancel(t.Context())
	stop()
	n.proving.Set(true)
	if n.scrub(stopped, atOnce); n.Status().Scrub.Read > 0 {
		t.Fatal("it read during the proofs")
	}
	n.proving.Set(false)
	if err := os.Rename(n.chunks.Dir, away); err != nil {
		t.Fatal(err)
	}
	n.scrub(t.Context(), func(time.Duration) bool { _ = os.Rename(away, n.chunks.Dir); return true })
	if status := n.Status(); status.Scrub.Read != 1 || len(status.Damage) > 0 {
		t.Fatalf("%+v", status)
	}
}

func TestAPassEndsInTimeAndLeavesTheDiskHalfFree(t *testing.T) {
	const took = 60 * time.Millisecond // a batch, on a hard disk
	for terabytes, most := range map[uint64]time.Duration{1: 2 * units.Day, 20: 23 * units.Day, 100: 23 * units.Day, 200: 34 * units.Day} {
		p, now := pass{Chunks: terabytes * 1e12 / por.ChunkSize}, time.UnixMilli(0)
		// Each step stands for many batches.
		for ; p.Read < p.Chunks; p.Read += 1000 * scrubBatch {
			pause := p.pause(defaultScrubEvery, took, now)
			if now = now.Add(1000 * (took + pause)); pause < took {
				t.Fatalf("%d TB: a pause of %v", terabytes, pause)
			}
		}
		if now.Sub(p.began()) > most {
			t.Errorf("%d TB take %s", terabytes, units.Duration(now.Sub(p.began())))
		}
	}
}

func TestADamagedScrubFileStartsAPassAndANewerOneIsRefused(t *testing.T) {
	b := newBench(t)
	b.swept()
	for want, file := range map[error][]byte{nil: []byte("torn"), codec.ErrNewer: codec.File[int]{Kind: "scrub", Version: 2}.Encode(0)} {
		if err := os.WriteFile(b.dirs.scrub(), file, 0o600); err != nil {
			t.Fatal(err)
		}
		if n, err := b.start(durable.Disk{}, 0); !errors.Is(err, want) || err == nil && n.pass.Get() != (pass{}) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
