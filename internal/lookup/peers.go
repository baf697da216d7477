package lookup

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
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
	mu       latest.Turn // guards at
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
func (l *Ledger) Peers(ctx context.Context) ([]p2p.Remote, error) {
	// The last places go to the end of the list, so that time nodes are never the only witnesses.
	return l.pick(ctx, maxLedgerPeers-2, 2)
}

// Listers returns the peers to ask for the owner's volumes.
func (l *Ledger) Listers(ctx context.Context) ([]p2p.Remote, error) {
	return l.pick(ctx, maxListers, 0)
}

// pick returns the first and the last few of the connected peers, and the named ones.
func (l *Ledger) pick(ctx context.Context, first, last int) ([]p2p.Remote, error) {
	if err := l.join(ctx); err != nil {
		return nil, err
	}
	// Whoever answered first may lie in ways that leave no doubt.
	if err := l.namedCall.make(func() error { return l.Host.MeetNamed(ctx) }); err != nil {
		return nil, err
	}
	var remotes []p2p.Remote
	peers, named := l.Host.Peers(), l.Host.Named()
	for i, peer := range peers {
		if i < first || i >= len(peers)-last || slices.Contains(named, peer.ID) {
			remotes = append(remotes, l.Host.Remote(peer.ID))
		}
	}
	return remotes, nil
}

func (l *Ledger) reaches(roles ...p2p.Role) bool {
	return slices.ContainsFunc(l.Host.Peers(), func(p p2p.Peer) bool { return slices.Contains(roles, p.Role) })
}

// join looks for a time node or a mirror whenever none is connected: storage nodes may have pruned the past.
func (l *Ledger) join(ctx context.Context) error {
	l.joining.Lock()
	defer l.joining.Unlock()
	archives := []p2p.Role{p2p.RoleTime, p2p.RoleMirror}
	if l.reaches(archives...) || len(l.Host.Peers()) > 0 && time.Since(l.joinedAt) < 10*time.Second {
		return nil
	}
	if len(l.Host.Peers()) == 0 {
		l.namedCall.rejoined.Store(true)
		l.farCall.rejoined.Store(true)
	}
	if err := l.Host.Join(ctx); err != nil {
		return err
	}
	if !l.reaches(archives...) {
		l.Host.Find(ctx, archives...)
		l.joinedAt = time.Now()
	}
	return nil
}

// CallWitnesses connects to more than the nearest peers. One that is honest exposes what those hide, or lack.
func (l *Ledger) CallWitnesses(ctx context.Context) error {
	if l.Gateway != nil {
		return nil
	}
	if err := l.join(ctx); err != nil {
		return err
	}
	return l.farCall.make(func() error {
		if err := l.Host.MeetFarPeers(ctx); err != nil {
			return err
		}
		_ = l.namedCall.make(func() error { return nil }) // they were among those
		// With no mirror either, join has just searched.
		if l.reaches(p2p.RoleMirror) && !l.reaches(p2p.RoleTime) {
			l.Host.Find(ctx, p2p.RoleTime)
		}
		return ctx.Err()
	})
}

// Witnesses returns where evidence comes from, far peers included.
func (l *Ledger) Witnesses(ctx context.Context) ([]audit.Peer, error) {
	if err := l.CallWitnesses(ctx); err != nil {
		return nil, err
	}
	return l.sources(ctx)
}

func (l *Ledger) sources(ctx context.Context) ([]audit.Peer, error) {
	if l.Gateway != nil {
		return []audit.Peer{l.Gateway}, nil
	}
	remotes, err := l.Peers(ctx)
	peers := make([]audit.Peer, len(remotes))
	for i, remote := range remotes {
		peers[i] = remote
	}
	return peers, err
}

// Read returns the newest head, checked against the one seen last. Far peers that are not named are waited for only if the others leave doubt.
func (l *Ledger) Read(ctx context.Context) (*audit.Reader, error) {
	near, err := l.sources(ctx)
	if err != nil {
		return nil, err
	}
	reader, err := audit.NewReaderAt(ctx, l.Genesis, near, l.Host.Now(), l.Memory.Head())
	if l.Gateway == nil && err == nil {
		l.checkClock(ctx, reader.Head())
	}
	if l.Gateway == nil && l.inDoubt(reader, err) {
		all, _ := l.Witnesses(ctx) // with nobody else to ask, the first answer stands
		if far := slices.DeleteFunc(all, func(p audit.Peer) bool { return slices.Contains(near, p) }); len(far) > 0 {
			reader, err = audit.NewReaderAt(ctx, l.Genesis, append(near, far...), l.Host.Now(), l.Memory.Head())
		}
	}
	if err != nil {
		return nil, l.KeepEvidence(err)
	}
	l.Memory.SawHead(reader.Head().Commitment)
	return reader, nil
}

// inDoubt reports whether more peers might give a better reading.
func (l *Ledger) inDoubt(reader *audit.Reader, err error) bool {
	if err != nil {
		_, proven := errors.AsType[*ledger.Conflict](err)
		return !proven
	}
	return audit.MayLag(l.Genesis, reader.Head(), l.Host.Now())
}
