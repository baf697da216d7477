// Package replica keeps a node's copy of the ledger current.
//
// It follows at two speeds. Tracking applies each signed head's outline in
// memory, which is all that answering a challenge needs. Archiving fetches
// whole slots, checks every proof and stores them. A slow or full disk, or a
// long history to catch up on, therefore never makes a proof late.
package replica

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
)

// Config describes a replica.
type Config struct {
	Host  *p2p.Host
	Store *archive.Store
	// Keep is how many recent slots to keep with their proofs; 0 keeps all.
	Keep uint64
	// EvidenceDir is where conflicting heads are saved.
	EvidenceDir string
	Log         *slog.Logger
}

// A Position is the newest signed state that a replica knows.
type Position struct {
	State *ledger.State
	// Head is nil until one is known. State reaches at least as far.
	Head *ledger.Head
	// source is the peer that the head came from.
	source ledger.Identity
}

// A Replica is safe for concurrent use.
type Replica struct {
	Config
	gossip   *p2p.Gossip
	offered  latest.Value[Position] // the best head heard of; its State is unset
	position latest.Value[Position]
	failure  latest.Value[error]
	outdated latest.Value[error]
	evidence evidence

	superseded atomic.Bool
}

// New serves the store to peers and joins the gossip. Run starts following.
func New(config Config) (*Replica, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	r := &Replica{Config: config, evidence: evidence{dir: config.EvidenceDir}}
	view := config.Store.View()
	r.position.Set(Position{State: view.State, Head: view.Head})
	r.offered.Set(Position{Head: view.Head})
	r.evidence.load()
	config.Host.ProtectProviders(view.State)
	config.Host.ServeLedger(config.Store)
	var err error
	r.gossip, err = config.Host.JoinGossip(r.offer)
	return r, err
}

// Run follows the ledger until ctx ends.
func (r *Replica) Run(ctx context.Context) {
	var group sync.WaitGroup
	for _, loop := range []func(context.Context){r.poll, r.track, r.archive} {
		group.Go(func() { loop(ctx) })
	}
	group.Wait()
}

// Position returns the current position.
func (r *Replica) Position() Position { return r.position.Get() }

// Watch returns the current position and a channel that closes when it moves.
func (r *Replica) Watch() (Position, <-chan struct{}) { return r.position.Watch() }

// Await returns the first position that satisfies ready, or an error when ctx ends.
func (r *Replica) Await(ctx context.Context, ready func(Position) bool) (Position, error) {
	return r.position.Await(ctx, ready)
}

// Best returns the newest head heard of, which tracking may not have reached, or nil.
func (r *Replica) Best() *ledger.Head { return r.offered.Get().Head }

// Publish announces a head that this node has sealed and stored.
func (r *Replica) Publish(ctx context.Context, head *ledger.Head) {
	r.offer(head, r.Host.ID())
	if err := r.gossip.Publish(ctx, head); err != nil {
		r.Log.Debug("head not gossiped; peers will poll for it", "error", err)
	}
}

// Status is how following goes.
type Status struct {
	// Failure is why the store is behind, or nil.
	Failure error
	// Conflicts lists the files that hold two contradicting heads each.
	Conflicts []string
	// Superseded says that a later roster continues another history than this node's.
	Superseded  bool
	GossipDrops uint64
}

// Status returns the current status.
func (r *Replica) Status() Status {
	return Status{Failure: r.failure.Get(), Conflicts: r.evidence.files(), Superseded: r.superseded.Load(), GossipDrops: r.gossip.Drops()}
}

// offer takes note of a verified head, and reports whether none is newer.
func (r *Replica) offer(head *ledger.Head, from ledger.Identity) (current bool) {
	if r.contradicts(head) {
		r.conflict(head)
		return true // everyone should see it
	}
	newer := func(p Position) bool { return p.Head == nil || head.Compare(p.Head) > 0 }
	if newer(r.offered.Get()) {
		r.offered.Update(func(p Position) Position {
			if newer(p) {
				return Position{Head: head, source: from}
			}
			return p
		})
	}
	return head.Compare(r.Best()) >= 0
}

// contradicts makes the comparisons that need no request.
func (r *Replica) contradicts(head *ledger.Head) bool {
	own := r.Position()
	if head.Size == own.State.Size() {
		return head.Commitment != own.State.Commitment()
	}
	// Members that a handover replaced have sealed slots past it.
	if len(head.Tip.Rosters) < len(own.State.Rosters()) && head.Size > own.State.Size() {
		return true
	}
	root, err := r.Store.RootAt(head.Size)
	return err == nil && root != head.Root
}

func (r *Replica) conflict(other *ledger.Head) {
	own := r.Position()
	if len(other.Tip.Rosters) > len(own.State.Rosters()) {
		r.superseded.Store(true)
	}
	if own.Head == nil || own.Head.Size < own.State.Size() && other.Size > own.Head.Size {
		// Perhaps only slots that were never signed differ, which proves nothing against anyone.
		r.fail(fmt.Errorf("a signed head: %w", store.ErrDiverged))
		return
	}
	conflict := &ledger.Conflict{One: own.Head.Tip, Other: other.Tip}
	path, err := r.evidence.save(conflict)
	if path != "" {
		r.Log.Error("ALARM: "+conflict.Error(), "evidence", path, "error", err)
	}
}

// fail records why following is stuck, and logs it once.
func (r *Replica) fail(err error) {
	if was := r.failure.Get(); err != nil && was == nil {
		r.Log.Warn("the ledger copy is falling behind", "error", err)
	} else if err == nil && was != nil {
		r.Log.Info("the ledger copy is current again")
	}
	r.failure.Set(err)
}
