package p2p

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/storna/storna/ledger"
)

// wireVersion ends the name of every protocol. Peers of different versions exchange nothing but a refusal.
// Raise it when a method changes in a way that a peer of the same version would misread.
const wireVersion = 3

// versionPrefix and wireVersion make up the protocol version, which libp2p's identify delivers.
const versionPrefix = "stornad/"

// protocol returns the libp2p name of one of this network's protocols.
func (h *Host) protocol(name string) protocol.ID { return h.protocolAt(name, wireVersion) }

func (h *Host) protocolAt(name string, version int) protocol.ID {
	return protocol.ID(fmt.Sprintf("%s/%s/%d", h.prefix, name, version))
}

// A VersionError reports a node that speaks another version of the wire protocol. It matches ErrUnreachable.
type VersionError struct {
	Node ledger.Identity
	// Newer says that the node's version is the higher one.
	Newer bool
}

func (e *VersionError) Error() string {
	if e.Newer {
		return fmt.Sprintf("node %s speaks a newer version of the wire protocol; upgrade stornad on this machine",
			e.Node.Short())
	}
	return fmt.Sprintf("node %s speaks an older version of the wire protocol; upgrade stornad on that node",
		e.Node.Short())
}

// Unwrap returns ErrUnreachable.
func (e *VersionError) Unwrap() error { return ErrUnreachable }

// versionOf returns the wire version that a node has stated. Versions 1 and 2 state none, and give 0.
func (h *Host) versionOf(id peer.ID) int {
	stated := h.identified(id, "ProtocolVersion")
	version, err := strconv.Atoi(strings.TrimPrefix(stated, versionPrefix))
	if err != nil {
		return 0
	}
	return version
}

// speaksOtherVersion reports whether a peer has said that it is a node, and not of this wire version.
func (h *Host) speaksOtherVersion(id peer.ID) bool {
	return h.claimedRole(id).Valid() && h.versionOf(id) != wireVersion
}

// checkVersion returns a VersionError if a connected node speaks another wire version.
func (h *Host) checkVersion(ctx context.Context, node ledger.Identity) error {
	id := peerOf(node)
	if !h.speaksOtherVersion(id) {
		return nil
	}
	// The node may have just been upgraded, and its new connection not yet identified.
	h.awaitIdentity(ctx, id)
	if !h.connected(id) || !h.speaksOtherVersion(id) {
		return nil
	}
	return &VersionError{Node: node, Newer: h.versionOf(id) > wireVersion}
}

// refuseOtherVersions answers every method of another wire version with the reason.
func (h *Host) refuseOtherVersions() {
	// A caller is given time to finish a request of this size, so that it goes on to read the refusal.
	const unread = 64 << 10
	anyVersion := regexp.MustCompile(`^` + regexp.QuoteMeta(h.prefix) + `/[a-z-]+/([0-9]+)$`)
	isOtherVersion := func(id protocol.ID) bool {
		match := anyVersion.FindStringSubmatch(string(id))
		return match != nil && match[1] != strconv.Itoa(wireVersion)
	}
	refuse := func(*stream) error {
		return Failed.Errorf("it speaks version %d of the wire protocol, and this stornad does not; "+
			"upgrade stornad on whichever side is older", wireVersion)
	}
	// Versions 1 and 2 ask only nodes that advertise this name, and report the others as silent.
	advertised := h.protocolAt(methodTip.Name, 1)
	h.libp2p.SetStreamHandlerMatch(advertised, isOtherVersion, h.streamHandler(false, unread, refuse))
}
