package p2p

import (
	"errors"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// nodeStating starts a bare libp2p host that says it is a mirror of that protocol version.
func nodeStating(t *testing.T, version string) (ledger.Identity, string) {
	node := must.Get(libp2p.New(append(baseOptions(new(Network).transports(false)),
		libp2p.UserAgent(agentPrefix+string(RoleMirror)), libp2p.ProtocolVersion(version))...))
	t.Cleanup(func() { node.Close() })
	if err := node.Network().Listen(must.Get(parseAddresses([]string{loopbackTCP}))...); err != nil {
		t.Fatal(err)
	}
	id, _ := identityOf(node.ID())
	return id, node.Network().ListenAddresses()[0].String() + "/p2p/" + node.ID().String()
}

func TestOtherWireVersion(t *testing.T) {
	for name, c := range map[string]struct{ stated, advice string }{
		"an older node": {"", "upgrade stornad on that node"},
		"a newer node":  {"stornad/1000", "upgrade stornad on this machine"},
	} {
		t.Run(name, func(t *testing.T) {
			node, address := nodeStating(t, c.stated)
			caller := newTestHost(t, "", "", address)
			joinErr := caller.Join(t.Context())
			_, callErr := Call(t.Context(), caller, node, echo, nil)
			for _, err := range []error{joinErr, callErr} {
				if !errors.Is(err, ErrUnreachable) || !strings.HasSuffix(err.Error(), c.advice) {
					t.Error(err)
				}
			}
			if peers := caller.Peers(); len(peers) > 0 {
				t.Error("it counts as a peer:", peers)
			}
		})
	}

	t.Run("a caller", func(t *testing.T) {
		server, caller := pair(t, loopbackTCP)
		server.ServeEvidence(sim.New(sim.NewGenesis()))
		if err := caller.Join(t.Context()); err != nil {
			t.Fatal(err)
		}
		for _, version := range []int{1, wireVersion - 1, wireVersion + 1} {
			for _, method := range []string{methodTip.Name, methodDialBack.Name} {
				raw := must.Get(caller.libp2p.NewStream(t.Context(), peerOf(server.ID()), caller.protocolAt(method, version)))
				s := caller.wrap(t.Context(), raw, requestTimeout, false)
				_, err := exchange[None, None](s, None{}, 1, 1)
				s.close()
				if !errors.Is(err, Failed) || !strings.Contains(err.Error(), "upgrade stornad") {
					t.Errorf("version %d of %s: %v", version, method, err)
				}
			}
		}
	})
}
