package p2p

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func newResources(t *testing.T) network.ResourceManager {
	var config libp2p.Config
	if err := config.Apply(must.Get(limitOptions())...); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { config.ResourceManager.Close(); config.ConnManager.Close() })
	return config.ResourceManager
}

// This books what yamux and the swarm do, with every window grown as far as it may.
func TestStreamsRunOutBeforeMemory(t *testing.T) {
	resources := newResources(t)
	var spans []network.ResourceScopeSpan
	for i := range maxConnections {
		conn := must.Get(resources.OpenConnection(network.DirInbound, true, multiaddr.StringCast("/ip4/127.0.0.1/tcp/1")))
		if err := conn.SetPeer(peer.ID(fmt.Sprint(i))); err != nil {
			t.Fatal(err)
		}
		span := must.Get(conn.PeerScope().BeginSpan())
		for grown := true; grown; {
			grown = span.ReserveMemory(16<<20, 128) == nil
		}
		spans = append(spans, span)
	}
	for i := range maxStreams + 1 {
		if err := spans[i%len(spans)].ReserveMemory(256<<10, network.ReservationPriorityAlways); err != nil {
			t.Fatalf("stream %d would close its connection: %v", i, err)
		}
		stream, err := resources.OpenStream(peer.ID(fmt.Sprint(i%len(spans))), network.DirInbound)
		if err == nil {
			err = stream.SetProtocol("any")
		}
		if (err == nil) != (i < maxStreams) {
			t.Fatalf("stream %d: %v", i, err)
		}
	}
}

func TestOneStreamTooManyLeavesTheConnection(t *testing.T) {
	server := newTestHost(t, RoleMirror, loopbackTCP)
	server.libp2p.SetStreamHandler("echo", func(s network.Stream) { _, _ = io.Copy(s, s); s.Close() })
	greedy := must.Get(libp2p.New(append(baseOptions(new(Network).transports(false)), libp2p.ResourceManager(&network.NullResourceManager{}))...))
	defer greedy.Close()
	if err := greedy.Connect(t.Context(), server.libp2p.Peerstore().PeerInfo(server.libp2p.ID())); err != nil {
		t.Fatal(err)
	}
	ping := func(s network.Stream) error {
		_, err := s.Write([]byte{1})
		_, readErr := s.Read(make([]byte, 1))
		return errors.Join(err, readErr)
	}
	var open []network.Stream
	for range streamsPerPeer + 8 {
		if s, err := greedy.NewStream(t.Context(), server.libp2p.ID(), "echo"); err == nil && ping(s) == nil {
			open = append(open, s)
		}
	}
	if len(open) != streamsPerPeer || ping(open[0]) != nil {
		t.Fatalf("%d streams opened, and then the first gave: %v", len(open), ping(open[0]))
	}
}

func TestOnlyIncomingCircuitsCountAgainstTheRelaysAddress(t *testing.T) {
	circuit := through(peerOf(sim.ID("relay")), multiaddr.StringCast("/ip4/192.0.2.1/tcp/1"))
	for direction, want := range map[network.Direction]int{network.DirOutbound: circuitsPerPeer, network.DirInbound: connectionsPerIP} {
		resources, opened := newResources(t), 0
		for range circuitsPerPeer {
			if _, err := resources.OpenConnection(direction, false, circuit); err == nil {
				opened++
			}
		}
		if opened != want {
			t.Errorf("%v: %d connections, want %d", direction, opened, want)
		}
	}
}

func TestATimeNodeProtectsItsProvidersWhileTheyHaveDeals(t *testing.T) {
	h, chain := newTestHost(t, RoleTime, loopbackTCP), sim.New(sim.NewGenesis())
	for _, labels := range []ledger.Labels{sim.Extent("a", 1), nil} {
		chain.Admit(chain.Update("v", 9, map[string]ledger.Labels{"a": labels}))
		h.ProtectProviders(chain.State)
		if got := h.libp2p.ConnManager().IsProtected(peerOf(sim.ID("a")), ""); got != (labels != nil) {
			t.Errorf("protected with the labels %v: %v", labels, got)
		}
	}
}
