package p2p

import (
	"context"
	"fmt"
	"io"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multiaddr"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
)

// behind returns a host that listens only through relay, and tells caller so.
func behind(t *testing.T, relay, caller *Host) (*Host, error) {
	node := newTestHost(t, "", "", relay.Addresses()...)
	err := node.Connect(t.Context(), relay.ID())
	if err == nil {
		err = node.reserve(node.libp2p.Network().ConnsToPeer(relay.libp2p.ID())[0])
	}
	caller.libp2p.Peerstore().AddAddrs(node.libp2p.ID(), node.relayAddresses(), peerstore.PermanentAddrTTL)
	return node, err
}

func TestOneRelayLeadsToManyNodes(t *testing.T) {
	t.Parallel()
	relay, caller := pair(t, loopbackTCP)
	relay.startRelaying()
	// As many as one address may reserve.
	nodes := make([]*Host, connectionsPerIP)
	if err := parallel.First(parallel.Try(len(nodes), 4, func(i int) (err error) {
		if nodes[i], err = behind(t, relay, caller); err != nil {
			return err
		}
		return caller.Connect(t.Context(), nodes[i].ID())
	})); err != nil {
		t.Fatal(err)
	}
	for _, node := range nodes {
		if state := caller.libp2p.Network().Connectedness(node.libp2p.ID()); state != network.Limited {
			t.Fatalf("a node is %v", state)
		}
	}
}

func TestPlainStreamsCrossARelay(t *testing.T) {
	relay, caller := pair(t, loopbackTCP)
	relay.startRelaying()
	node := must.Get(behind(t, relay, caller))
	listener := must.Get(node.ListenStreams("plain", func(ledger.Identity) bool { return true }))
	defer listener.Close()
	out := must.Get(caller.DialStream(t.Context(), node.ID(), "plain"))
	defer out.Close()
	must.Get(out.Write([]byte("vote")))
	in := must.Get(listener.Accept())
	defer in.Close()
	if got := must.Get(io.ReadAll(io.LimitReader(in, 4))); string(got) != "vote" || caller.libp2p.Network().Connectedness(node.libp2p.ID()) != network.Limited {
		t.Fatalf("%q came, or it came directly", got)
	}
}

func TestARelayServesOnlyThoseThatDialledIt(t *testing.T) {
	node := newTestHost(t, RoleStorage, loopbackTCP)
	relay := newTestHost(t, RoleMirror, loopbackTCP, node.Addresses()...)
	relay.startRelaying()
	if err := relay.Connect(t.Context(), node.ID()); err != nil {
		t.Fatal(err)
	}
	if node.reserve(node.libp2p.Network().ConnsToPeer(relay.libp2p.ID())[0]) == nil {
		t.Fatal("a relay that nobody is known to reach gave a reservation")
	}
}

func TestNoSingleDialBackTakesAnythingAway(t *testing.T) {
	var bootstrap []string
	witness := func(reached bool, err error) *Host {
		h := newTestHost(t, RoleMirror, loopbackTCP)
		Handle(h, methodDialBack, func(context.Context, ledger.Identity, [][]byte) (dialBackReply, error) {
			return dialBackReply{Reached: reached, SeenAs: "127.0.0.1"}, err
		})
		bootstrap = append(bootstrap, h.Addresses()...)
		return h
	}
	yes, no, relay := witness(true, nil), witness(false, nil), witness(false, Failed)
	node := newTestHost(t, RoleStorage, loopbackTCP, bootstrap...)
	direct := node.Addresses()
	check := func(one, other *Host) verdict {
		return node.checkReachability(nil, []ledger.Identity{one.ID(), other.ID()})
	}
	if got := check(no, yes); got.State != ReachDirect || !got.doubted {
		t.Errorf("one peer got through and one did not: %+v", got)
	}
	relay.startRelaying()
	if err := node.Connect(t.Context(), relay.ID()); err != nil {
		t.Fatal(err)
	}
	if err := node.reserve(node.libp2p.Network().ConnsToPeer(relay.libp2p.ID())[0]); err != nil {
		t.Fatal(err)
	}
	if got := check(relay, yes); !got.doubted {
		t.Errorf("a relay is given up on another peer's word: %+v", got)
	}
	node.reach.Set(check(relay, no))
	if now := node.Addresses(); node.Reachability().State != ReachRelayed || len(now) != 2 || !slices.Contains(now, direct[0]) {
		t.Errorf("%+v at %s", node.Reachability(), now)
	}
}

func TestAPunchIsAimedAtFewPublicAddresses(t *testing.T) {
	var offered []multiaddr.Multiaddr
	for _, address := range []string{"/ip4/127.0.0.1/tcp/22", "/ip4/10.0.0.1/tcp/22", "/dns4/node.example/tcp/22"} {
		offered = append(offered, multiaddr.StringCast(address))
	}
	for port := range 100 { // nothing is dialled here
		offered = append(offered, multiaddr.StringCast(fmt.Sprint("/ip6/3fff::1/tcp/", port)))
	}
	if got := new(puncher).FilterRemote("", offered); !slices.EqualFunc(got, offered[3:3+maxPunchAddresses], multiaddr.Multiaddr.Equal) {
		t.Fatal(got)
	}
}
