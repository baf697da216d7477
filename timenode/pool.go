package timenode

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
)

var updateFile = codec.File[ledger.Update]{Kind: "update", Version: 1}

// A pool holds the updates that await a slot, in order of arrival, one per
// volume. Each is a file, so an acknowledged one survives a restart.
type pool struct {
	dir  string
	disk durable.Disk

	mu      sync.Mutex // guards waiting
	waiting []queued
}

type queued struct {
	update ledger.Update
	name   string
	size   int
	growth int  // in the weight of the deals in force
	sealed bool // this node has put it in a slot, which may yet be agreed
}

func newQueued(update ledger.Update) queued {
	return queued{update: update, name: update[0].CID().String(), size: len(codec.Encode(update))}
}

// yieldsTo puts an owner before a keeper, who could otherwise keep its own dismissal out for ever.
func (q queued) yieldsTo(update ledger.Update) bool {
	return !q.sealed && q.update[0].Terms.Kept() && !update[0].Terms.Kept()
}

func openPool(dir string, disk durable.Disk) (*pool, error) {
	p := &pool{dir: dir, disk: disk}
	if err := disk.Mkdir(dir); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		data, _ := text.ReadFile(path, p2p.MaxSlotBytes)
		update, err := updateFile.Decode(data)
		whole := err == nil && len(update) > 0 && !durable.IsTemp(entry.Name())
		switch {
		case errors.Is(err, codec.ErrNewer):
			return nil, err
		case whole && p.find(update) < 0:
			p.waiting = append(p.waiting, newQueued(update))
		case whole && p.waiting[p.find(update)].yieldsTo(update): // a crash can undo its removal
			p.drop(p.find(update))
			p.waiting = append(p.waiting, newQueued(update))
		default:
			_ = os.Remove(path) // it was never acknowledged, or its owner sends it again
		}
	}
	return p, err
}

func (p *pool) len() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.waiting)
}

func (p *pool) find(update ledger.Update) int {
	return slices.IndexFunc(p.waiting, func(q queued) bool { return q.update[0].Terms.Volume == update[0].Terms.Volume })
}

// checkUpdate leaves the causes to others only in a node that cannot lead.
func checkUpdate(view archive.View, update ledger.Update) ([]*ledger.Deal, error) {
	revised, err := view.State.CheckUpdate(update)
	if err == nil && view.Tallies != nil {
		err = view.Tallies.CheckCauses(view.State.Genesis().ID(), update)
	}
	return revised, err
}

// add queues an update that the open slot may admit. The pool never holds more than one slot can take.
func (p *pool) add(view archive.View, update ledger.Update) error {
	state := view.State
	revised, err := checkUpdate(view, update)
	if err != nil {
		if len(update) > 0 && update[0].Terms.Version.Number <= state.Version(update[0].Terms.Volume) {
			return p2p.Conflict.Errorf("%w", err)
		}
		return err
	}
	q, limits := newQueued(update), state.Genesis().Limits
	if q.growth = state.Growth(revised); q.size > int(limits.RecordBytes) {
		return ledger.RuleLimit.Errorf("the update has %d bytes, and a slot takes %d", q.size, limits.RecordBytes)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch at := p.find(update); {
	case at < 0:
	case p.waiting[at].update[0].Terms.Version.Number <= state.Version(update[0].Terms.Volume), p.waiting[at].yieldsTo(update):
		p.drop(at)
	case p.waiting[at].name == q.name:
		return nil
	default:
		return p2p.Conflict.Errorf("another update of the volume is waiting for the next slot")
	}
	size, deals := q.size, state.Load()+q.growth
	for _, other := range p.waiting {
		size, deals = size+other.size, deals+other.growth
	}
	if q.growth > 0 && deals > int(limits.Deals) {
		return p2p.Full.Errorf("the ledger has reached its limit of %d deals", limits.Deals)
	}
	if size > int(limits.RecordBytes) {
		return p2p.Busy.Errorf("the next slot is full")
	}
	if err := p.disk.WriteFile(filepath.Join(p.dir, q.name), updateFile.Encode(update), 0o600); err != nil {
		return p2p.Failed.Errorf("the time node cannot write to its disk")
	}
	p.waiting = append(p.waiting, q)
	return nil
}

func (p *pool) drop(at int) {
	_ = os.Remove(filepath.Join(p.dir, p.waiting[at].name)) // if it stays, the next start drops it
	p.waiting = slices.Delete(p.waiting, at, at+1)
}

// take returns the updates that the open slot can admit, and drops those that no slot will.
func (p *pool) take(view func() archive.View) []ledger.Update { return p.sift(view, false) }

// seal is take for the slot that is being proposed. An update that displaced one of these would be acknowledged, and then lost.
func (p *pool) seal(view func() archive.View) []ledger.Update { return p.sift(view, true) }

func (p *pool) sift(view func() archive.View, sealing bool) (updates []ledger.Update) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// Read under the lock, the state is no older than any that an update was checked against.
	now := view()
	state := now.State
	limits := state.Genesis().Limits
	size, deals := 0, state.Load()
	for at := 0; at < len(p.waiting); {
		q := &p.waiting[at]
		revised, err := checkUpdate(now, q.update)
		if err != nil {
			p.drop(at)
			continue
		}
		q.growth = state.Growth(revised)
		if at++; size+q.size <= int(limits.RecordBytes) && deals+q.growth <= int(limits.Deals) {
			updates, size, deals = append(updates, q.update), size+q.size, deals+q.growth
			q.sealed = q.sealed || sealing
		}
	}
	return updates
}

// tidyPool drops updates as slots admit them, on followers too.
func (n *Node) tidyPool(ctx context.Context) {
	for size := uint64(0); ; {
		view, err := n.store.Await(ctx, func(v archive.View) bool { return v.State.Size() > size })
		if err != nil {
			return
		}
		size = view.State.Size()
		n.pool.take(n.store.View)
	}
}

func (n *Node) submit(_ context.Context, _ ledger.Identity, update ledger.Update) (p2p.Position, error) {
	if !n.isMember(n.id) {
		return p2p.Position{}, p2p.Failed.Errorf("this node is not one of the ledger's time nodes")
	}
	if owners := n.config.Owners; len(owners) > 0 && len(update) > 0 && !slices.Contains(owners, update[0].Terms.Volume.Owner) {
		return p2p.Position{}, p2p.Denied.Errorf("the time node does not accept owner %s", update[0].Terms.Volume.Owner)
	}
	return n.position(), n.pool.add(n.store.View(), update)
}
