package p2p

import (
	"bytes"
	"maps"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
)

const (
	maxRemembered       = 128 // peers
	maxAddressesPerPeer = 8
)

// An addressBook holds the bootstrap peers and the nodes met since, so that
// losing the bootstrap node is harmless.
type addressBook struct {
	path      string
	bootstrap []peer.AddrInfo

	mu    sync.Mutex // guards the fields below
	met   map[peer.ID]peer.AddrInfo
	saved []byte
}

type peersFile struct {
	text.Header
	Peers []string `json:"peers"`
}

var peersHeader = text.Header{Kind: "peers", Version: 1}

func loadAddressBook(path string, bootstrap []string) (*addressBook, error) {
	book := &addressBook{path: path, met: map[peer.ID]peer.AddrInfo{}}
	var err error
	if book.bootstrap, err = parsePeers(bootstrap); err != nil || path == "" {
		return book, err
	}
	// The file is only a cache: if it is missing or damaged, it is learnt again.
	book.saved, _ = text.ReadFile(path, text.MaxFile)
	file, _ := text.DecodeJSON[peersFile](book.saved, peersHeader)
	met, _ := parsePeers(file.Peers)
	for _, info := range met {
		book.met[info.ID] = info
	}
	return book, nil
}

func (b *addressBook) all() []peer.AddrInfo {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.AppendSeq(slices.Clone(b.bootstrap), maps.Values(b.met))
}

// teach gives a host the bootstrap addresses for good; those passed to Connect expire.
func (b *addressBook) teach(h host.Host) {
	for _, info := range b.bootstrap {
		if info.ID != h.ID() {
			h.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.PermanentAddrTTL)
		}
	}
}

// addresses returns where a node was met. libp2p forgets that 15 minutes after the connection.
func (b *addressBook) addresses(id peer.ID) []multiaddr.Multiaddr {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.met[id].Addrs
}

// leadsOutside reports whether the bootstrap peers are others, and some of them public.
func (b *addressBook) leadsOutside(self peer.ID) (public bool) {
	for _, info := range b.bootstrap {
		if info.ID == self {
			return false
		}
		public = public || slices.ContainsFunc(info.Addrs, manet.IsPublicAddr)
	}
	return public
}

// note records the nodes now connected, in place of others if the book is full.
func (b *addressBook) note(connected []peer.AddrInfo) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	fresh := map[peer.ID]peer.AddrInfo{}
	for _, info := range slices.AppendSeq(connected, maps.Values(b.met)) {
		if _, seen := fresh[info.ID]; !seen && len(fresh) < maxRemembered && len(info.Addrs) > 0 {
			fresh[info.ID] = peer.AddrInfo{ID: info.ID, Addrs: info.Addrs[:min(len(info.Addrs), maxAddressesPerPeer)]}
		}
	}
	b.met = fresh
	file := peersFile{Header: peersHeader}
	for _, info := range fresh {
		for _, address := range info.Addrs {
			file.Peers = append(file.Peers, address.String()+"/p2p/"+info.ID.String())
		}
	}
	slices.Sort(file.Peers)
	data := text.EncodeJSON(file)
	if b.path == "" || len(fresh) == 0 || bytes.Equal(data, b.saved) {
		return nil
	}
	err := durable.WriteFile(b.path, data, 0o600)
	if err == nil {
		b.saved = data
	}
	return err
}
