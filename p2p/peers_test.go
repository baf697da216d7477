package p2p

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"

	"github.com/storna/storna/internal/plumbing/must"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func newTestNode(t *testing.T, bootstrap ...string) *Host {
	h := newTestHost(t, RoleMirror, loopbackTCP, bootstrap...)
	h.ServeEvidence(sim.New(sim.NewGenesis()))
	return h
}

// forget leaves h as a long time offline does: libp2p has dropped the connection, the addresses and the route.
// The DHT may dial again at any moment, so no event need ever report the disconnection.
func forget(t *testing.T, h, node *Host) {
	id := node.libp2p.ID()
	for again := true; again; again = len(h.libp2p.Network().ConnsToPeer(id))+len(h.libp2p.Peerstore().Addrs(id)) > 0 {
		if err := h.libp2p.Network().ClosePeer(id); err != nil {
			t.Fatal(err)
		}
		h.libp2p.Peerstore().ClearAddrs(id)
		h.dht.RoutingTable().RemovePeer(id)
	}
}

func TestARememberedPeerStaysDialable(t *testing.T) {
	node, h := newTestNode(t), newTestHost(t, "", "")
	h.libp2p.Peerstore().AddAddrs(node.libp2p.ID(), node.libp2p.Addrs(), dialTimeout)
	if err := h.meet(node.libp2p.ID()); err != nil {
		t.Fatal(err)
	}
	h.remember(h.Peers())
	forget(t, h, node)
	if err := h.Join(t.Context()); err != nil {
		t.Fatal(err)
	}
}

// awaitDHT waits until a node tells new callers that it serves the DHT. libp2p updates what it tells in the background.
func awaitDHT(t *testing.T, node *Host) {
	caller, id := newTestHost(t, "", "", node.Addresses()...), node.libp2p.ID()
	for !caller.servesDHT(id) {
		if err := errors.Join(caller.libp2p.Network().ClosePeer(id), caller.dial(t.Context(), id)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAClientWithNoPeersRejoinsToFindANode(t *testing.T) {
	node := newTestNode(t)
	bootstrap := newTestNode(t, node.Addresses()...)
	if err := bootstrap.Join(t.Context()); err != nil {
		t.Fatal(err)
	}
	awaitDHT(t, bootstrap)
	if err := newTestHost(t, "", "", bootstrap.Addresses()...).Connect(t.Context(), node.ID()); err != nil {
		t.Fatal(err)
	}
}

func TestJoiningWaitsForANodeThatIsStarting(t *testing.T) {
	node, caller := pair(t, loopbackTCP)
	// The node begins to serve only once it has had to turn the caller down.
	var serving sync.Once
	node.libp2p.Mux().AddHandlerWithFunc("trigger", func(name protocol.ID) bool {
		if name == node.protocol(methodTip.Name) {
			serving.Do(func() { node.spawn(func() { node.ServeEvidence(sim.New(sim.NewGenesis())) }) })
		}
		return false
	}, nil)
	if err := caller.Join(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func TestCallersWaitForStart(t *testing.T) {
	t.Parallel()
	node := must.Get(NewHost(Config{Network: &Network{Genesis: sim.NewGenesis()}, Role: RoleMirror, Listen: []string{loopbackTCP}, AcceptAtStart: true}))
	defer node.Close()
	caller := newTestHost(t, "", "", node.Addresses()...)
	early, cancel := context.WithTimeout(t.Context(), joinGrace)
	defer cancel()
	if err := caller.Connect(early, node.ID()); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatal("a caller was let in, or turned away, before the node was whole:", err)
	}
	if err := errors.Join(node.Start(), caller.Connect(t.Context(), node.ID())); err != nil {
		t.Fatal(err)
	}
}

type datedConn struct {
	network.Conn
	remote string
	stats  network.Stats
}

func (c *datedConn) RemoteMultiaddr() multiaddr.Multiaddr { return multiaddr.StringCast(c.remote) }

func (c *datedConn) Stat() network.ConnStats { return network.ConnStats{Stats: c.stats} }

func TestANewCallReplacesWhatTheCallerHasLost(t *testing.T) {
	const direct, relayed = loopbackTCP, loopbackTCP + "/p2p-circuit"
	for name, test := range map[string]struct {
		old, call string
		direction network.Direction
		later     time.Duration
		closed    int
	}{
		"a router restarted":    {direct, direct, network.DirInbound, time.Hour, 1},
		"a punched hole closed": {direct, relayed, network.DirInbound, time.Hour, 1},
		"dials crossed":         {direct, direct, network.DirInbound, time.Second, 0},
		"a hole was punched":    {relayed, direct, network.DirInbound, time.Hour, 0},
		"this host dialled":     {direct, direct, network.DirOutbound, time.Hour, 0},
	} {
		old := &datedConn{remote: test.old}
		call := &datedConn{remote: test.call, stats: network.Stats{Direction: test.direction, Opened: old.stats.Opened.Add(test.later)}}
		if got := superseded([]network.Conn{old, call}, call); len(got) != test.closed || len(got) > 0 && got[0] != old {
			t.Errorf("%s: %d connections are closed", name, len(got))
		}
	}
}
