package p2p

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"math"
	"math/big"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/multiformats/go-multistream"
	quicgo "github.com/quic-go/quic-go"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

const loopbackQUIC = "/ip4/127.0.0.1/udp/0/quic-v1"

func TestAgreedSkew(t *testing.T) {
	const hour = time.Hour
	type leads = []time.Duration
	for name, c := range map[string]struct {
		all, timeNodes leads
		want           time.Duration
		confirmed      bool
	}{
		"nobody answers":                {},
		"all agree that it is ahead":    {leads{hour, hour, hour}, leads{hour}, hour, true},
		"all agree that it is behind":   {leads{-hour, -hour}, leads{-hour}, -hour, true},
		"a small difference":            {leads{time.Second}, leads{time.Second}, 0, false},
		"one peer differs":              {leads{0, 0, hour}, leads{0}, 0, false},
		"half of the peers differ":      {leads{0, hour}, leads{hour}, 0, false},
		"only the time node differs":    {leads{hour, 0, 0}, leads{hour}, 0, false},
		"all but the time node differ":  {leads{0, hour, hour, hour}, leads{0}, 0, false},
		"one peer exaggerates":          {leads{hour, hour, math.MaxInt64}, leads{hour}, hour, true},
		"the peers point opposite ways": {leads{-hour, hour}, leads{hour}, 0, false},
		"no time node answers":          {leads{hour, hour}, nil, hour, false},
	} {
		t.Run(name, func(t *testing.T) {
			got := agreedSkew(c.all, c.timeNodes)
			if got.Ahead() != c.want || got.Confirmed != c.confirmed {
				t.Errorf("got %d ms, confirmed %t", got.AheadMS, got.Confirmed)
			}
		})
	}
}

func TestSkewCorrect(t *testing.T) {
	now := time.Now()
	for name, c := range map[string]struct {
		skew Skew
		want time.Duration
	}{
		"ahead":                                  {Skew{AheadMS: 60_000, Confirmed: true}, -time.Minute},
		"behind":                                 {Skew{AheadMS: -60_000, Confirmed: true}, time.Minute},
		"only time nodes can move the time on":   {Skew{AheadMS: -60_000}, 0},
		"only time nodes can take the time back": {Skew{AheadMS: 60_000}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			if got := c.skew.Correct(now).Sub(now); got != c.want {
				t.Errorf("the time moved by %v", got)
			}
		})
	}
}

func TestCheckClock(t *testing.T) {
	for name, c := range map[string]struct {
		peersLag time.Duration
		want     string
	}{
		"50 minutes ahead": {50 * time.Minute, "ahead of"},
		"two years behind": {-2 * units.Year, "2y behind"},
	} {
		t.Run(name, func(t *testing.T) {
			server, caller := pair(t, loopbackTCP)
			Handle(server, methodTip, func(context.Context, ledger.Identity, None) (ledger.Tip, error) {
				return ledger.Tip{}, nil
			})
			Handle(server, methodClock, func(context.Context, ledger.Identity, None) (uint64, error) {
				return uint64(time.Now().Add(-c.peersLag).UnixMilli()), nil
			})
			if err := caller.Join(t.Context()); err != nil {
				t.Fatal(err)
			}
			skew := caller.CheckClock(t.Context(), []ledger.Identity{server.ID()}, time.Time{})
			if !skew.Wrong() || !strings.Contains(skew.String(), c.want) {
				t.Errorf("the clock is said to be %s", skew)
			}
			if lag := time.Since(caller.Now()); (lag - c.peersLag).Abs() > MinSkew {
				t.Errorf("the network's time lags by %v", lag)
			}
		})
	}
}

func TestCheckClockWithOneFastPeerAndNoTimeNode(t *testing.T) {
	for name, c := range map[string]struct {
		slotAhead, want time.Duration
	}{
		"the newest slot fits this machine's clock": {0, 0},
		"the newest slot bears the peer out":        {time.Hour, time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			server, caller := pair(t, loopbackTCP)
			Handle(server, methodTip, func(context.Context, ledger.Identity, None) (ledger.Tip, error) {
				return ledger.Tip{}, nil
			})
			Handle(server, methodClock, func(context.Context, ledger.Identity, None) (uint64, error) {
				return uint64(time.Now().Add(time.Hour).UnixMilli()), nil
			})
			if err := caller.Join(t.Context()); err != nil {
				t.Fatal(err)
			}
			caller.CheckClock(t.Context(), []ledger.Identity{{1}}, time.Now().Add(c.slotAhead))
			if moved := time.Until(caller.Now()); (moved - c.want).Abs() > MinSkew {
				t.Errorf("the time moved by %v", moved)
			}
		})
	}
}

func newKey(t *testing.T) crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

// peerConfig returns the TLS configuration of a stranger that dials a host.
func peerConfig(t *testing.T, h *Host) *tls.Config {
	config, _ := must.Get(libp2ptls.NewIdentity(newKey(t))).ConfigForPeer(h.libp2p.ID())
	return config
}

func certificateOverTCP(t *testing.T) *x509.Certificate {
	h := newTestHost(t, RoleMirror, loopbackTCP)
	socket := must.Get(manet.Dial(h.libp2p.Addrs()[0]))
	defer socket.Close()
	if err := multistream.SelectProtoOrFail(libp2ptls.ID, socket); err != nil {
		t.Fatal(err)
	}
	conn := tls.Client(socket, peerConfig(t, h))
	if err := conn.HandshakeContext(t.Context()); err != nil {
		t.Fatal(err)
	}
	return conn.ConnectionState().PeerCertificates[0]
}

func certificateOverQUIC(t *testing.T) *x509.Certificate {
	h := newTestHost(t, RoleMirror, loopbackQUIC)
	address, _, err := quicreuse.FromQuicMultiaddr(h.libp2p.Addrs()[0])
	if err != nil {
		t.Fatal(err)
	}
	socket := must.Get(net.ListenPacket("udp", "127.0.0.1:0"))
	defer socket.Close()
	conn := must.Get(quicgo.Dial(t.Context(), socket, address, peerConfig(t, h), nil))
	defer func() { _ = conn.CloseWithError(0, "") }()
	return conn.ConnectionState().TLS.PeerCertificates[0]
}

func TestCertificateIsValidByAnyClock(t *testing.T) {
	for name, fetch := range map[string]func(*testing.T) *x509.Certificate{
		"TCP": certificateOverTCP, "QUIC": certificateOverQUIC,
	} {
		t.Run(name, func(t *testing.T) {
			certificate := fetch(t)
			roots := x509.NewCertPool()
			roots.AddCert(certificate)
			for _, clock := range []time.Time{time.Now().Add(-2 * time.Hour), time.Unix(0, 0), time.Now().AddDate(200, 0, 0)} {
				if _, err := certificate.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: clock}); err != nil {
					t.Error(err)
				}
			}
		})
	}
}

func TestTimelessTLS(t *testing.T) {
	stock := must.Get(libp2p.New(libp2p.ListenAddrStrings(loopbackTCP), libp2p.Transport(tcp.NewTCPTransport),
		libp2p.Security(libp2ptls.ID, libp2ptls.New), libp2p.DisableMetrics()))
	defer stock.Close()

	t.Run("it dials libp2p's own transport", func(t *testing.T) {
		h := newTestHost(t, RoleMirror, loopbackTCP)
		if err := h.libp2p.Connect(t.Context(), peer.AddrInfo{ID: stock.ID(), Addrs: stock.Addrs()}); err != nil {
			t.Fatal(err)
		}
		state := h.libp2p.Network().ConnsToPeer(stock.ID())[0].ConnState()
		if state.Security != libp2ptls.ID || !state.UsedEarlyMuxerNegotiation {
			t.Errorf("the connection is %+v", state)
		}
	})
	t.Run("libp2p's own transport dials it", func(t *testing.T) {
		h := newTestHost(t, RoleMirror, loopbackTCP)
		if err := stock.Connect(t.Context(), peer.AddrInfo{ID: h.libp2p.ID(), Addrs: h.libp2p.Addrs()}); err != nil {
			t.Fatal(err)
		}
	})
	t.Run("it refuses a peer with another identity", func(t *testing.T) {
		h := newTestHost(t, RoleMirror, loopbackTCP)
		expected := must.Get(peer.IDFromPrivateKey(newKey(t)))
		err := h.libp2p.Connect(t.Context(), peer.AddrInfo{ID: expected, Addrs: stock.Addrs()})
		if err == nil || !strings.Contains(err.Error(), "peer id mismatch") {
			t.Errorf("the dial gave %v", err)
		}
	})
}

func TestJoinNamesTheClockWhenACertificateIsNotYetValid(t *testing.T) {
	dated := libp2ptls.WithCertTemplate(&x509.Certificate{
		SerialNumber: big.NewInt(1), NotBefore: time.Now().Add(time.Hour), NotAfter: time.Now().Add(units.Year),
	})
	server := must.Get(libp2p.New(libp2p.ListenAddrStrings(loopbackQUIC), libp2p.DisableMetrics(),
		libp2p.Transport(quic.NewTransport, quic.WithTLSIdentityOption(dated))))
	defer server.Close()
	caller := newTestHost(t, "", "", server.Addrs()[0].String()+"/p2p/"+server.ID().String())
	err := caller.Join(t.Context())
	if err == nil || !strings.Contains(err.Error(), "this machine's clock") {
		t.Errorf("Join gave %v", err)
	}
}
