package p2p

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
)

// MaxBootstrap bounds the addresses in a network file.
const MaxBootstrap = 256

// A Network is the contents of network.json: a genesis and where to find its first peers.
type Network struct {
	Genesis *ledger.Genesis `json:"genesis"`
	// Bootstrap lists multiaddresses that end in /p2p/ID. They are outside the network's ID.
	Bootstrap []string `json:"bootstrap"`
	// Transport, if set, replaces TCP and QUIC for every host of the network. Tests set it to a simulated one.
	Transport libp2p.Option `json:"-"`
}

// Encode returns the network as a JSON file.
func (n *Network) Encode() []byte {
	return ledger.NetworkFile{Genesis: n.Genesis, Bootstrap: n.Bootstrap}.Encode()
}

// ParseNetwork reads and checks what Encode returned.
func ParseNetwork(data []byte) (*Network, error) {
	file, err := ledger.ParseNetworkFile(data)
	if err != nil {
		return nil, err
	}
	if len(file.Bootstrap) > MaxBootstrap {
		return nil, fault.Inputf("it lists over %d bootstrap addresses", MaxBootstrap)
	}
	if _, err := parsePeers(file.Bootstrap); err != nil {
		return nil, fault.Input(err)
	}
	return &Network{Genesis: file.Genesis, Bootstrap: file.Bootstrap}, nil
}

// LoadNetwork reads a network file.
func LoadNetwork(path string) (*Network, error) {
	data, err := text.ReadFile(path, text.MaxFile)
	if err != nil {
		return nil, err
	}
	network, err := ParseNetwork(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return network, nil
}

// Local reports whether the network is known only on this machine's loopback.
func (n *Network) Local() bool { return allLoopback(n.Bootstrap) }

func allLoopback(addresses []string) bool {
	return !slices.ContainsFunc(addresses, func(address string) bool {
		parsed, err := multiaddr.NewMultiaddr(address)
		return err != nil || !manet.IsIPLoopback(parsed)
	})
}

// parsePeers groups addresses by peer, and keeps their order.
func parsePeers(addresses []string) ([]peer.AddrInfo, error) {
	var peers []peer.AddrInfo
	places := map[peer.ID]int{}
	for _, address := range addresses {
		info, err := peer.AddrInfoFromString(address)
		if err != nil {
			return nil, fmt.Errorf("%.200q is not an address such as /ip4/192.0.2.1/tcp/4737/p2p/12D3KooW…", address)
		}
		if at, seen := places[info.ID]; seen {
			peers[at].Addrs = append(peers[at].Addrs, info.Addrs...)
		} else {
			places[info.ID] = len(peers)
			peers = append(peers, *info)
		}
	}
	return peers, nil
}

// CheckAddress reports whether a node can listen on or announce an address.
func CheckAddress(address string) error {
	_, err := parseAddresses([]string{address})
	return err
}

func parseAddresses(addresses []string) ([]multiaddr.Multiaddr, error) {
	parsed := make([]multiaddr.Multiaddr, len(addresses))
	for i, address := range addresses {
		whole, err := multiaddr.NewMultiaddr(address)
		if err == nil {
			parsed[i], _ = peer.SplitAddr(whole)
		}
		if !hasTransport(parsed[i]) {
			return nil, fault.Inputf(
				"%.200q is not an address such as /ip4/0.0.0.0/tcp/4737 or /ip4/0.0.0.0/udp/4737/quic-v1", address)
		}
	}
	return parsed, nil
}

// hasTransport reports whether an address names a host, and a port of TCP or QUIC.
func hasTransport(address multiaddr.Multiaddr) bool {
	return len(address) >= 2 && (isTCP(address) || hasProtocol(address, multiaddr.P_QUIC_V1))
}

func hasProtocol(address multiaddr.Multiaddr, code int) bool {
	_, err := address.ValueForProtocol(code)
	return err == nil
}

func isTCP(address multiaddr.Multiaddr) bool { return hasProtocol(address, multiaddr.P_TCP) }

func isRelayed(address multiaddr.Multiaddr) bool { return hasProtocol(address, multiaddr.P_CIRCUIT) }

func peerOf(id ledger.Identity) peer.ID { return peer.ID(id.Peer()) }

func identityOf(id peer.ID) (ledger.Identity, bool) { return ledger.IdentityOfPeer([]byte(id)) }
