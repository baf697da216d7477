package timenode

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// streams carries raft over libp2p. A raft address is a peer ID.
type streams struct {
	net.Listener
	ctx  context.Context
	host *p2p.Host
	name string
}

// rpcTimeout covers one exchange: short on test networks, long enough for a full slot on real ones.
func rpcTimeout(g *ledger.Genesis) time.Duration {
	return min(max(g.Period()/4, 2*time.Second), time.Minute)
}

func newTransport(ctx context.Context, host *p2p.Host, generation ledger.CID, logger hclog.Logger, allow func(ledger.Identity) bool) (*raft.NetworkTransport, error) {
	name := fmt.Sprintf("raft/%x", generation[:8])
	listener, err := host.ListenStreams(name, allow)
	if err != nil {
		return nil, err
	}
	// Streams are cheap, so none is pooled: each has one deadline, and none is stale when an election needs it.
	return raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: streams{listener, ctx, host, name}, Logger: logger, MaxRPCsInFlight: 1, Timeout: rpcTimeout(host.Genesis()),
	}), nil
}

func (s streams) Accept() (net.Conn, error) {
	conn, err := s.Listener.Accept()
	if err == nil {
		_ = conn.SetDeadline(time.Now().Add(2 * rpcTimeout(s.host.Genesis()))) // fails only on a dead stream
	}
	return conn, err
}

func (s streams) Dial(address raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	var member ledger.Identity
	if err := member.UnmarshalText([]byte(address)); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(s.ctx, timeout)
	defer cancel()
	s.host.Protect(member)
	return s.host.DialStream(ctx, member, s.name)
}
