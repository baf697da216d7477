// Package timenode is the time role: it runs the sequential work, gathers the
// storage nodes' answers and seals the slots.
//
// A ledger's time nodes agree on each slot through hashicorp/raft; one node is
// a group of one. A node signs a head only for slots that it has checked and
// stored, and its store only grows, so it never signs two histories.
package timenode

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// Config describes a time node.
type Config struct {
	Host    *p2p.Host
	Replica *replica.Replica
	Key     ed25519.PrivateKey
	// Dir holds the raft log and the updates that await a slot.
	Dir string
	// Owners, if not empty, are the only owners whose updates the node queues.
	Owners []ledger.Identity
	// Alone lets the node sign although none of its known peers answers. If
	// its home was restored from a backup, that forks the ledger.
	Alone bool
	// Now is the wall clock, and defaults to time.Now. It dates slots, but does not pace them.
	Now func() time.Time
	Log *slog.Logger
}

// A Node is a running time role.
type Node struct {
	config    Config
	genesis   *ledger.Genesis
	id        ledger.Identity
	store     *archive.Store
	intake    *intake
	pool      *pool
	roster    latest.Value[*ledger.Roster]    // the admin's change that awaits a slot
	amendment latest.Value[*ledger.Amendment] // likewise
	group     latest.Value[*group]            // nil until the node has caught up
	status    latest.Value[Status]

	prove    func(ctx context.Context, params poet.Params, seed tree.Hash) (tree.Hash, poet.Proof, error) // tests hold it up
	finished latest.Value[*work]                                                                          // the newest work done here or passed on by a member
}

// Status is a time node's health.
type Status struct {
	Member bool `json:"member"`
	// Leader is the member that runs the work, if one is known.
	Leader *ledger.Identity `json:"leader"`
	// Waiting says that the node signs nothing until it has heard from its peers and caught up.
	Waiting bool `json:"waiting"`
	// Work is how long the last slot's work took here, and HashRate its hashes a second.
	Work     time.Duration `json:"work_ns"`
	HashRate float64       `json:"hash_rate"`
	Pending  int           `json:"pending_updates"`
	// Failure is why the last slot was not sealed or stored.
	Failure string `json:"failure,omitempty"`
}

// New opens the node's folder and starts serving. Run starts keeping the ledger.
func New(config Config) (*Node, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	if config.Now == nil {
		config.Now = time.Now
	}
	n := &Node{config: config, genesis: config.Host.Genesis(), id: config.Host.ID(), store: config.Replica.Store}
	n.intake, n.prove = newIntake(n.store), prove
	n.status.Set(Status{Waiting: true})
	if err := (durable.Disk{}).Mkdir(config.Dir); err != nil {
		return nil, err
	}
	var err error
	if n.pool, err = openPool(filepath.Join(config.Dir, "pending"), durable.Disk{}); err != nil {
		return nil, err
	}
	p2p.HandleFor(config.Host, p2p.MethodAnswer, n.intake.allow, n.intake.receive)
	p2p.Handle(config.Host, p2p.MethodSubmit, n.submit)
	p2p.Handle(config.Host, p2p.MethodRoster, n.submitRoster)
	p2p.Handle(config.Host, p2p.MethodAmend, n.submitAmendment)
	p2p.Handle(config.Host, p2p.MethodPosition, func(context.Context, ledger.Identity, p2p.None) (p2p.Position, error) {
		return n.position(), nil
	})
	p2p.HandleFor(config.Host, p2p.MethodApprove, n.allowMember, n.approve)
	p2p.HandleFor(config.Host, p2p.MethodCosign, n.allowMember, n.cosign)
	p2p.HandleFor(config.Host, methodWork, n.allowMember, n.receiveWork)
	return n, nil
}

// Run keeps the ledger until ctx ends. It returns an error only if it cannot take part at all.
func (n *Node) Run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer cancel()
	tasks.Go(func() { n.tidyPool(ctx) })
	rosters := len(n.state().Rosters())
	if n.catchUp(ctx); ctx.Err() != nil {
		return nil
	}
	n.update(func(s *Status) { s.Waiting = false })
	if !n.isMember(n.id) {
		n.config.Log.Info("following the ledger; to make this node a time node, the admin runs: stornad admin add-time-node " + n.id.String())
	}
	// A raft log from before a change of members describes a group that is gone.
	for outdated := len(n.state().Rosters()) > rosters; ctx.Err() == nil; outdated = false {
		if err := n.runGroup(ctx, outdated); err != nil {
			return err
		}
	}
	return nil
}

// catchUp asks the peers before anything is signed: this home may be an old backup.
func (n *Node) catchUp(ctx context.Context) {
	host := n.config.Host
	for warned := false; ; warned = true {
		nodes := slices.Concat(host.Known(), n.state().Members())
		for _, peer := range host.Peers() {
			nodes = append(nodes, peer.ID)
		}
		slices.SortFunc(nodes, ledger.Identity.Compare)
		nodes = slices.DeleteFunc(slices.Compact(nodes), func(id ledger.Identity) bool { return id == n.id })
		// A peer that has no head yet has answered too.
		answered := slices.ContainsFunc(n.config.Replica.Ask(ctx, nodes), func(err error) bool { return err == nil || errors.Is(err, p2p.Failed) })
		if answered || len(nodes) == 0 || n.config.Alone {
			break
		}
		if !warned && ctx.Err() == nil {
			n.config.Log.Warn("signing nothing until one known peer answers; if all are gone for good, run with --alone")
		}
		if !latest.Sleep(ctx, min(n.genesis.Period()/4, time.Second)) {
			return
		}
	}
	if best := n.config.Replica.Best(); best != nil {
		_, _ = n.store.Await(ctx, func(v archive.View) bool { return v.Signed() >= best.Size }) // Run looks at ctx
	}
}

func (n *Node) state() *ledger.State { return n.store.View().State }

func (n *Node) isMember(id ledger.Identity) bool { return slices.Contains(n.state().Members(), id) }

func (n *Node) position() p2p.Position {
	leader := n.Status().Leader
	return p2p.Position{Ledger: n.state().Commitment(), Leader: leader != nil && *leader == n.id}
}

// Status returns the node's health.
func (n *Node) Status() Status {
	status := n.status.Get()
	status.Member, status.Pending = n.isMember(n.id), n.pool.len()
	if g := n.group.Get(); g != nil {
		status.Leader = g.leader()
	}
	return status
}

func (n *Node) update(change func(*Status)) {
	n.status.Update(func(s Status) Status {
		change(&s)
		return s
	})
}

// report records how the last slot went, and logs a failure once.
func (n *Node) report(err error) {
	failure := ""
	if err != nil {
		failure = err.Error()
	}
	if failure != "" && failure != n.status.Get().Failure {
		n.config.Log.Warn("the slot is held up", "error", err)
	}
	n.update(func(s *Status) { s.Failure = failure })
}
