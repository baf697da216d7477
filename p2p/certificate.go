package p2p

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"math/big"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
)

// timelessCertificate makes a host's TLS certificate valid by any clock. libp2p's own is valid from an hour
// before it was made, so two hosts whose clocks differ by more cannot connect. The dates protect nothing:
// a certificate is self-signed, its key lasts as long as the process, and the host's identity signs that key.
func timelessCertificate() libp2ptls.IdentityOption {
	return libp2ptls.WithCertTemplate(&x509.Certificate{
		SerialNumber: big.NewInt(1),
		Subject:      pkix.Name{SerialNumber: rand.Text()},
		NotBefore:    time.Date(1950, time.January, 1, 0, 0, 0, 0, time.UTC),
		NotAfter:     time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC),
	})
}

// isCertificateDateError reports whether a dial failed because this machine's clock is outside the dates of the
// peer's certificate. libp2p passes on only the text of that error.
func isCertificateDateError(err error) bool {
	return err != nil && strings.Contains(err.Error(), "certificate has expired or is not yet valid")
}

// newQUIC returns libp2p's QUIC transport with a timeless certificate.
func newQUIC(key crypto.PrivKey, conns *quicreuse.ConnManager, gater connmgr.ConnectionGater,
	resources network.ResourceManager,
) (transport.Transport, error) {
	return quic.NewTransport(key, conns, nil, gater, resources, quic.WithTLSIdentityOption(timelessCertificate()))
}

// timelessTLS is libp2p's TLS handshake for TCP with a timeless certificate, for which libp2p's transport has no
// option. libp2p still makes the certificate and verifies the peer's.
type timelessTLS struct {
	id       protocol.ID
	identity *libp2ptls.Identity
	local    peer.ID
	muxers   []string // offered by ALPN, which saves a round trip
}

func newTimelessTLS(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (*timelessTLS, error) {
	local, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	identity, err := libp2ptls.NewIdentity(key, timelessCertificate())
	if err != nil {
		return nil, err
	}
	t := &timelessTLS{id: id, identity: identity, local: local}
	for _, muxer := range muxers {
		t.muxers = append(t.muxers, string(muxer.ID))
	}
	return t, nil
}

// ID implements sec.SecureTransport.
func (t *timelessTLS) ID() protocol.ID { return t.id }

// handshake secures a connection, or closes it. side is tls.Client or tls.Server.
// The peer must prove that it is remote, unless that is empty.
func (t *timelessTLS) handshake(ctx context.Context, raw net.Conn, remote peer.ID,
	side func(net.Conn, *tls.Config) *tls.Conn,
) (_ sec.SecureConn, err error) {
	defer func() {
		if err != nil {
			_ = raw.Close()
		}
	}()
	config, verified := t.identity.ConfigForPeer(remote)
	config.NextProtos = slices.Concat(t.muxers, config.NextProtos)
	conn := &tlsConn{Conn: side(raw, config), local: t.local}
	if err := conn.HandshakeContext(ctx); err != nil {
		return nil, err
	}
	select {
	case conn.remoteKey = <-verified:
	default:
	}
	if conn.remoteKey == nil {
		return nil, errors.New("the TLS handshake ended without the peer's key")
	}
	conn.remote, err = peer.IDFromPublicKey(conn.remoteKey)
	if err != nil {
		return nil, err
	}
	agreed := conn.ConnectionState().NegotiatedProtocol
	if slices.Contains(t.muxers, agreed) {
		conn.state = network.ConnectionState{StreamMultiplexer: protocol.ID(agreed), UsedEarlyMuxerNegotiation: true}
	}
	return conn, nil
}

// A tlsConn is a TLS connection as a sec.SecureConn.
type tlsConn struct {
	*tls.Conn
	local, remote peer.ID
	remoteKey     crypto.PubKey
	state         network.ConnectionState
}

func (c *tlsConn) LocalPeer() peer.ID                 { return c.local }
func (c *tlsConn) RemotePeer() peer.ID                { return c.remote }
func (c *tlsConn) RemotePublicKey() crypto.PubKey     { return c.remoteKey }
func (c *tlsConn) ConnState() network.ConnectionState { return c.state }
