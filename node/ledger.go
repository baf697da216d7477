package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
)

// A source is one copy of the ledger.
type source interface {
	Tip(ctx context.Context) (ledger.Tip, error)
	Run(ctx context.Context, request archive.RunRequest) (archive.Run, error)
}

type localSource struct{ *archive.Store }

func (l localSource) Run(_ context.Context, request archive.RunRequest) (archive.Run, error) {
	return l.Store.Run(request)
}

// A Ledger reads slots under one signed head: from the home's own copy if it
// has one, and from peers for whatever that lacks.
type Ledger struct {
	Genesis *ledger.Genesis
	Head    *ledger.Head
	host    *p2p.Host
	own     source         // nil if the home has no copy
	store   *archive.Store // nil unless own is read directly
}

// OpenLedger returns the ledger as the home has it or, for a home without a node, as its peers do.
func (h *Home) OpenLedger(ctx context.Context) (*Ledger, error) {
	var own *archive.Store
	_, running := h.Process()
	if !running && !h.lacks(LedgerFile) {
		var err error
		if own, err = h.openStore(); err != nil {
			return nil, err
		}
	}
	l, err := newLedger(h.reachableNetwork(), h.Path(peersFile), own)
	if err != nil {
		return nil, err
	}
	if id, err := h.ID(); running && err == nil {
		l.own = l.host.Remote(id)
	}
	return l.withHead(ctx, l.own == nil)
}

// OpenRemoteLedger returns the ledger as a network's peers have it.
func OpenRemoteLedger(ctx context.Context, network *p2p.Network) (*Ledger, error) {
	l, err := newLedger(network, "", nil)
	if err != nil {
		return nil, err
	}
	return l.withHead(ctx, true)
}

func newLedger(network *p2p.Network, peers string, own *archive.Store) (l *Ledger, err error) {
	l = &Ledger{Genesis: network.Genesis, store: own}
	if own != nil {
		l.own = localSource{own}
	}
	if l.host, err = p2p.NewHost(p2p.Config{Network: network, PeersFile: peers}); err != nil && own != nil {
		_ = own.Close()
	}
	return l, err
}

// withHead takes the newest head of the own copy and, if asked, of the peers. It closes l on failure.
func (l *Ledger) withHead(ctx context.Context, askPeers bool) (*Ledger, error) {
	var failure error
	for from, err := range l.sources(ctx, askPeers) {
		var tip ledger.Tip
		var head *ledger.Head
		if err == nil {
			tip, err = from.Tip(ctx)
		}
		if err == nil {
			head, err = l.Genesis.VerifyTip(tip)
		}
		if failure = cmp.Or(failure, err); err == nil && (l.Head == nil || head.Compare(l.Head) > 0) {
			l.Head = head
		}
	}
	if l.Head == nil {
		return nil, errors.Join(failure, l.Close())
	}
	return l, nil
}

// sources yields the own copy, and only then connects to the peers.
func (l *Ledger) sources(ctx context.Context, peers bool) func(yield func(source, error) bool) {
	return func(yield func(source, error) bool) {
		if l.own != nil && !yield(l.own, nil) || !peers {
			return
		}
		if len(l.host.Peers()) < 2 {
			if err := l.host.Join(ctx); err != nil {
				yield(nil, err)
				return
			}
		}
		for _, peer := range l.host.Peers() {
			if !yield(l.host.Remote(peer.ID), nil) {
				return
			}
		}
	}
}

// Close releases the ledger's file and connections.
func (l *Ledger) Close() error {
	if l.store != nil {
		return errors.Join(l.host.Close(), l.store.Close())
	}
	return l.host.Close()
}

// fetch passes use some slots that lie under the head, from the first source whose slots it accepts.
func (l *Ledger) fetch(ctx context.Context, request archive.RunRequest, use func([]ledger.Slot) error) error {
	request.Size = l.Head.Size
	var failures []error
	for from, err := range l.sources(ctx, true) {
		var run archive.Run
		if err == nil {
			run, err = from.Run(ctx, request)
		}
		if err == nil {
			_, err = run.Before(l.Head.Commitment, request.From)
		}
		if err == nil {
			if err = use(run.Slots[:min(len(run.Slots), int(request.Count))]); !isBroken(err) {
				return err
			}
		}
		failures = append(failures, err)
	}
	return fmt.Errorf("slot %d: %w", request.From, cmp.Or(ctx.Err(), failures[max(slices.IndexFunc(failures, isBroken), 0)]))
}

func isBroken(err error) bool { return errors.As(err, new(ledger.Rule)) }

// Slot returns one slot. Its entries and records are checked against the head, but its proofs are not verified.
func (l *Ledger) Slot(ctx context.Context, number uint64) (slot ledger.Slot, err error) {
	if number >= l.Head.Size {
		return slot, fault.Inputf("slot %d is not sealed yet; the ledger has %d slots, numbered from 0", number, l.Head.Size)
	}
	err = l.fetch(ctx, archive.RunRequest{From: number, Count: 1}, func(slots []ledger.Slot) error {
		slot = slots[0]
		if slot.Commit(); slot.Outline.Header != slots[0].Outline.Header {
			return ledger.RulePath.Errorf("the slot's contents are not those in its header")
		}
		return nil
	})
	return slot, err
}

// Replay checks every slot from the genesis to the head, with all its proofs,
// and passes each to visit.
func (l *Ledger) Replay(ctx context.Context, visit func(*ledger.Slot) error) error {
	for replay := ledger.NewReplay(l.Genesis); replay.State.Size() < l.Head.Size; {
		err := l.fetch(ctx, archive.RunRequest{From: replay.State.Size(), Count: 64}, func(slots []ledger.Slot) error {
			for i := range slots {
				// A slot is taken whole or not at all, so another source can go on from where this one broke a rule.
				if slots[i].Outline.Header.Number < replay.State.Size() {
					continue
				}
				if err := cmp.Or(ctx.Err(), replay.Next(&slots[i])); err != nil {
					return err
				}
				if err := visit(&slots[i]); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// copyTo brings a store up to the head. Slots before firstFull go in as outlines.
func (l *Ledger) copyTo(ctx context.Context, to *archive.Store, firstFull uint64) error {
	for size := uint64(0); size < l.Head.Size; size = to.View().State.Size() {
		request := archive.RunRequest{From: size, Count: 16}
		if size < firstFull {
			request.Count, request.OutlinesOnly = uint32(min(firstFull-size, math.MaxInt32)), true
		}
		err := l.fetch(ctx, request, func(slots []ledger.Slot) error {
			return to.Append(archive.Batch{Slots: slots, OutlinesOnly: request.OutlinesOnly})
		})
		if err != nil {
			return err
		}
	}
	return to.Append(archive.Batch{Head: l.Head})
}
