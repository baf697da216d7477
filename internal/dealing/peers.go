package dealing

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

const (
	// maxLedgerPeers bounds the peers that one reading of the ledger involves, besides the named ones.
	maxLedgerPeers = 8
	// maxListers is the same for a listing of the owner's volumes.
	maxListers = 4
	// callPause keeps a peer that is gone from holding up every reading.
	callPause = time.Minute
)

// A call is a round of dials that is made at most once in callPause.
type call struct {
	mu       sync.Mutex // guards at
	at       time.Time
	rejoined atomic.Bool // every peer has been lost since
}

func (c *call) make(dial func() error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.rejoined.Swap(false) && time.Since(c.at) < callPause {
		return nil
	}
	c.at = time.Time{}
	err := dial()
	if err == nil {
		c.at = time.Now()
	}
	return err
}

// Peers returns peers to read the ledger from, those with all of it first.
func (d *Dealer) Peers(ctx context.Context) ([]p2p.Remote, error) {
	// The last places go to the end of the list, so that time nodes are never the only witnesses.
	return d.pick(ctx, maxLedgerPeers-2, 2)
}

// Listers returns the peers to ask for the owner's volumes.
func (d *Dealer) Listers(ctx context.Context) ([]p2p.Remote, error) {
	return d.pick(ctx, maxListers, 0)
}

// pick returns the first and the last few of the connected peers, and the named ones.
func (d *Dealer) pick(ctx context.Context, first, last int) ([]p2p.Remote, error) {
	if err := d.join(ctx); err != nil {
		return nil, err
	}
	// Whoever answered first may lie in ways that leave no doubt.
	if err := d.namedCall.make(func() error { return d.Host.MeetNamed(ctx) }); err != nil {
		return nil, err
	}
	var remotes []p2p.Remote
	peers, named := d.Host.Peers(), d.Host.Named()
	for i, peer := range peers {
		if i < first || i >= len(peers)-last || slices.Contains(named, peer.ID) {
			remotes = append(remotes, d.Host.Remote(peer.ID))
		}
	}
	return remotes, nil
}

func (d *Dealer) reaches(roles ...p2p.Role) bool {
	return slices.ContainsFunc(d.Host.Peers(), func(p p2p.Peer) bool { return slices.Contains(roles, p.Role) })
}

// join looks for a time node or a mirror whenever none is connected: storage nodes may have pruned the past.
func (d *Dealer) join(ctx context.Context) error {
	d.joining.Lock()
	defer d.joining.Unlock()
	archives := []p2p.Role{p2p.RoleTime, p2p.RoleMirror}
	if d.reaches(archives...) || len(d.Host.Peers()) > 0 && time.Since(d.joinedAt) < 10*time.Second {
		return nil
	}
	if len(d.Host.Peers()) == 0 {
		d.namedCall.rejoined.Store(true)
		d.farCall.rejoined.Store(true)
	}
	if err := d.Host.Join(ctx); err != nil {
		return err
	}
	if !d.reaches(archives...) {
		d.Host.Find(ctx, archives...)
		d.joinedAt = time.Now()
	}
	return nil
}

// CallWitnesses connects to more than the nearest peers. One that is honest exposes what those hide, or lack.
func (d *Dealer) CallWitnesses(ctx context.Context) error {
	if d.Gateway != nil {
		return nil
	}
	if err := d.join(ctx); err != nil {
		return err
	}
	return d.farCall.make(func() error {
		if err := d.Host.MeetFarPeers(ctx); err != nil {
			return err
		}
		_ = d.namedCall.make(func() error { return nil }) // they were among those
		// With no mirror either, join has just searched.
		if d.reaches(p2p.RoleMirror) && !d.reaches(p2p.RoleTime) {
			d.Host.Find(ctx, p2p.RoleTime)
		}
		return ctx.Err()
	})
}

// Witnesses returns where evidence comes from, far peers included.
func (d *Dealer) Witnesses(ctx context.Context) ([]audit.Peer, error) {
	if err := d.CallWitnesses(ctx); err != nil {
		return nil, err
	}
	return d.sources(ctx)
}

func (d *Dealer) sources(ctx context.Context) ([]audit.Peer, error) {
	if d.Gateway != nil {
		return []audit.Peer{d.Gateway}, nil
	}
	remotes, err := d.Peers(ctx)
	peers := make([]audit.Peer, len(remotes))
	for i, remote := range remotes {
		peers[i] = remote
	}
	return peers, err
}

// Read returns the newest head, checked against the one seen last. Far peers that are not named are waited for only if the others leave doubt.
func (d *Dealer) Read(ctx context.Context) (*audit.Reader, error) {
	near, err := d.sources(ctx)
	if err != nil {
		return nil, err
	}
	reader, err := audit.NewReaderAt(ctx, d.Genesis, near, d.Host.Now(), d.Memory.Head())
	if d.Gateway == nil && err == nil {
		d.checkClock(ctx, reader.Head())
	}
	if d.Gateway == nil && d.inDoubt(reader, err) {
		all, _ := d.Witnesses(ctx) // with nobody else to ask, the first answer stands
		if far := slices.DeleteFunc(all, func(p audit.Peer) bool { return slices.Contains(near, p) }); len(far) > 0 {
			reader, err = audit.NewReaderAt(ctx, d.Genesis, append(near, far...), d.Host.Now(), d.Memory.Head())
		}
	}
	if err != nil {
		return nil, d.KeepEvidence(err)
	}
	d.Memory.SawHead(reader.Head().Commitment)
	return reader, nil
}

// inDoubt reports whether more peers might give a better reading.
func (d *Dealer) inDoubt(reader *audit.Reader, err error) bool {
	if err != nil {
		_, proven := errors.AsType[*ledger.Conflict](err)
		return !proven
	}
	return audit.MayLag(d.Genesis, reader.Head(), d.Host.Now())
}
