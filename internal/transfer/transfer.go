// Package transfer moves a volume's chunks to and from its storage nodes, and chooses those nodes.
//
// A Transfer knows which nodes are worth waiting for. Its Fetcher reads stripes from them, and its Uploader sends stripes.
package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
)

// quietWait is how long a wait goes unmentioned.
const quietWait = 10 * time.Second

// A Transfer is one call's dealings with a volume's storage nodes. It waits for a node
// that has answered it, or that the ledger shows at work, and for this machine's own link.
type Transfer struct {
	*lookup.Ledger
	volumeID ledger.VolumeID
	// Reclaim, if set, lets an upload free the owner's leftovers on a node that is full. No upload may be under way
	// while it is changed.
	Reclaim *Reclaim

	mu        sync.Mutex // guards the fields below
	contacts  map[ledger.Identity]contact
	offline   bool // the owner has been told so
	holds     map[hold]heldLabels
	touched   map[ledger.Identity]map[por.Extent]bool // the extents that were sent to each node, or found there
	outOfRoom bool                                    // a node stayed full, whatever was freed

	looking latest.Turn // guards seen, and is held while the ledger is read
	seen    ledgerView
}

type contact struct {
	heard     bool
	abandoned bool // it is still asked, but not waited for
	told      bool
}

// A ledgerView is what the network last showed.
type ledgerView struct {
	at     time.Time
	online bool
	head   *ledger.Head
	volume *audit.Volume
}

// New begins a transfer for a volume.
func New(l *lookup.Ledger, v *lookup.Volume) *Transfer {
	return &Transfer{
		Ledger: l, volumeID: v.ID, contacts: map[ledger.Identity]contact{}, holds: map[hold]heldLabels{},
		touched: map[ledger.Identity]map[por.Extent]bool{}, seen: ledgerView{head: v.Head, volume: v.Volume},
	}
}

// ErrOffline reports that the wait for this machine's own link has ended.
var ErrOffline = fmt.Errorf("the network %w", p2p.ErrUnreachable)

// TheLedger stands in for a node, where any peer will do.
var TheLedger ledger.Identity

func (t *Transfer) contact(node ledger.Identity, change func(*contact)) contact {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := t.contacts[node]
	after := before
	change(&after)
	t.contacts[node] = after
	return before
}

func (t *Transfer) heard(node ledger.Identity) {
	t.contact(node, func(c *contact) { *c = contact{heard: true} })
}

// Abandon stops waiting for a node. It is still asked.
func (t *Transfer) Abandon(node ledger.Identity) {
	t.contact(node, func(c *contact) { c.abandoned = true })
}

// Persist repeats one step until it is done, is refused, or is no longer worth waiting for.
func (t *Transfer) Persist(ctx context.Context, node ledger.Identity, step func() error) error {
	for o := (outage{Transfer: t}); ; {
		err := step()
		if !p2p.Curable(err) {
			if ctx.Err() == nil {
				t.heard(node)
			}
			return err
		}
		if !o.wait(ctx, map[ledger.Identity]error{node: err}) {
			return cmp.Or(ctx.Err(), o.explain(err))
		}
	}
}

// Call is a request to a storage node that persists.
func Call[Request, Reply any](ctx context.Context, t *Transfer, node ledger.Identity, m p2p.Method[Request, Reply], request Request) (reply Reply, err error) {
	err = t.Persist(ctx, node, func() (err error) {
		reply, err = p2p.Call(ctx, t.Host, node, m, request)
		return err
	})
	return reply, err
}

// An outage is the failures of one step. Its clock starts again when this machine's link comes back,
// so that a node is given up only for time in which it could have been reached.
type outage struct {
	*Transfer
	since  time.Time
	online bool
	tries  int
}

// wait pauses, and reports whether any of the nodes that failed is worth another try.
func (o *outage) wait(ctx context.Context, failures map[ledger.Identity]error) bool {
	if len(failures) == 0 {
		return false
	}
	seen := o.look(ctx)
	if o.since.IsZero() || seen.online != o.online {
		o.since, o.online, o.tries = time.Now(), seen.online, 0
	}
	o.tries++
	waited := time.Since(o.since)
	hopeful := false
	for node, err := range failures {
		c := o.contact(node, func(*contact) {})
		expected := !seen.online || c.heard || node == TheLedger || !errors.Is(err, p2p.ErrUnreachable) || seen.proving(node, o.Ledger)
		switch {
		case c.abandoned || ctx.Err() != nil:
		case o.tries > 1 && (!expected || waited > o.Patience):
			o.Abandon(node)
		default:
			if hopeful = true; waited > quietWait {
				o.mention(node, seen.online)
			}
		}
	}
	return hopeful && latest.Sleep(ctx, min(50*time.Millisecond<<min(o.tries, 8), 3*time.Second))
}

// explain blames this machine's link, if that was the cause.
func (o *outage) explain(err error) error {
	if o.tries > 0 && !o.online {
		return ErrOffline
	}
	return err
}

func (t *Transfer) mention(node ledger.Identity, online bool) {
	t.mu.Lock()
	told := t.offline
	t.offline = !online
	t.mu.Unlock()
	switch {
	case !online && !told:
		t.Notify("the network cannot be reached; trying again for up to %s", units.Duration(t.Patience))
	case online && node != TheLedger && !t.contact(node, func(c *contact) { c.told = true }).told:
		t.Notify("storage node %s does not answer; trying again for up to %s", node.Short(), units.Duration(t.Patience))
	}
}

// look reads the ledger, at most once a second.
func (t *Transfer) look(ctx context.Context) ledgerView {
	t.looking.Lock()
	defer t.looking.Unlock()
	if time.Since(t.seen.at) < time.Second {
		return t.seen
	}
	reader, err := t.Read(ctx)
	if err == nil && reader.Head().Size > t.seen.head.Size {
		if volume, err := reader.Volume(ctx, t.volumeID, nil); err == nil {
			t.seen.head, t.seen.volume = reader.Head(), volume
		}
	}
	if ctx.Err() == nil {
		t.seen.at, t.seen.online = time.Now(), !p2p.Curable(err)
	}
	return t.seen
}

// Failing reports whether a node has no deal by now, or missed the newest slot.
func (t *Transfer) Failing(ctx context.Context, node ledger.Identity) bool {
	return t.look(ctx).failing(node)
}

// ReachesTimeNode tells a node that is gone from a link that leads only as far as the next room.
func (t *Transfer) ReachesTimeNode(ctx context.Context) bool {
	members := t.look(ctx).head.Members
	return slices.Contains(parallel.Try(len(members), len(members), func(i int) error {
		_, err := t.Host.Remote(members[i]).Tip(ctx)
		return err
	}), nil)
}

// proving reports whether a node answered the newest slot, and that slot is recent.
func (s ledgerView) proving(node ledger.Identity, l *lookup.Ledger) bool {
	return l.Now().Sub(s.head.Time) < 3*l.Genesis.Period() && !s.failing(node)
}

func (s ledgerView) failing(node ledger.Identity) bool {
	return slices.Contains(s.volume.Missing, node) || !slices.ContainsFunc(s.volume.Deals, func(d *ledger.Deal) bool { return d.Terms.Provider == node })
}
