package node

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/keyfile"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// A Setup is a home with its keys but no network yet.
type Setup struct {
	home *Home
	// Node is the peer ID that a node in the home will have.
	Node ledger.Identity
}

// Prepare makes the folder and keys of a new home. It restores the owner
// secret if one is given. Keys that a cut-off run left are kept.
func Prepare(dir string, secret *client.Secret) (*Setup, error) {
	h := &Home{Dir: dir}
	if h.has(NetworkFile) {
		return nil, fault.Inputf("%s is a stornad home already; for another network or owner, pass another --home", dir)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fault.Inputf("cannot make the home: %w", err)
	}
	if err := (durable.Disk{}).Mkdir(dir); err != nil {
		return nil, err
	}
	if secret == nil {
		secret = new(client.NewSecret())
	} else if own, err := h.Secret(); h.has(OwnerKeyFile) && (err != nil || own.Owner() != secret.Owner()) {
		return nil, fault.Inputf("%s holds another owner's key; pass another --home", dir)
	}
	if err := errors.Join(h.create(OwnerKeyFile, secret.Encode()), h.createKey(NodeKeyFile, nodeKeyFile)); err != nil {
		return nil, err
	}
	id, err := h.ID()
	return &Setup{h, id}, err
}

// create writes a private file, unless it exists.
func (h *Home) create(name string, data []byte) error {
	if h.has(name) {
		return nil
	}
	return durable.WriteFile(h.Path(name), data, 0o600)
}

func (h *Home) createKey(name string, format keyfile.Format) error {
	var seed [ed25519.SeedSize]byte
	rand.Read(seed[:])
	return h.create(name, format.Encode(seed))
}

// Admin gives the home an admin key, and returns its identity.
func (s *Setup) Admin() (ledger.Identity, error) {
	if err := s.home.createKey(AdminKeyFile, adminKeyFile); err != nil {
		return ledger.Identity{}, err
	}
	key, err := loadKey(s.home.Path(AdminKeyFile), adminKeyFile)
	return ledger.IdentityOf(key), err
}

// Join completes the home. The network's file comes last: a home without it can be set up again.
func (s *Setup) Join(network *p2p.Network, config Config) (*Home, error) {
	h := s.home
	err := errors.Join(h.create(formatFile, homeFormat.Encode(p2p.None{})), h.create(ConfigFile, config.encode()))
	if err == nil {
		err = durable.WriteFile(h.Path(NetworkFile), network.Encode(), 0o644)
	}
	h.Network = network
	return h, err
}

// Found makes a home that is the admin and the one time node of a new network.
// It takes a few seconds, to measure how much work this machine does in a period.
func Found(ctx context.Context, dir, name string, period time.Duration, secret *client.Secret, config Config) (*Home, error) {
	if err := ledger.NewGenesis(name, time.Now(), period, ledger.Identity{}, ledger.Identity{}).Check(); err != nil {
		return nil, fault.Input(err)
	}
	setup, err := Prepare(dir, secret)
	if err != nil {
		return nil, err
	}
	admin, err := setup.Admin()
	if err != nil {
		return nil, err
	}
	genesis := ledger.NewGenesis(name, time.Now(), period, admin, setup.Node)
	if genesis.WorkLeaves, err = calibrate(ctx, genesis.Work(), period); err != nil {
		return nil, err
	}
	config.Role = p2p.RoleTime
	network := &p2p.Network{Genesis: genesis, Bootstrap: []string{}}
	// Until the node has run and knows its addresses, these are the best guess.
	addresses := config.Announce
	if len(addresses) == 0 {
		addresses = config.listenOr(defaultListen)
	}
	for _, address := range addresses {
		address, _, _ = strings.Cut(strings.Replace(address, "/0.0.0.0/", "/127.0.0.1/", 1), "/p2p/")
		network.Bootstrap = append(network.Bootstrap, address+"/p2p/"+setup.Node.String())
	}
	return setup.Join(network, config)
}

// FetchNetwork reads a network's file from a path or an https URL.
func FetchNetwork(ctx context.Context, source string) (*p2p.Network, error) {
	return fetchNetwork(ctx, source, http.DefaultTransport)
}

var errNotHTTPS = fault.Inputf("a network's file says whom to trust, so it is only fetched over https")

func fetchNetwork(ctx context.Context, source string, transport http.RoundTripper) (*p2p.Network, error) {
	if scheme, _, isURL := strings.Cut(source, "://"); !isURL {
		return p2p.LoadNetwork(source)
	} else if !strings.EqualFold(scheme, "https") {
		return nil, errNotHTTPS
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, source, nil)
	if err != nil {
		return nil, fault.Input(err)
	}
	web := &http.Client{Transport: transport, Timeout: 30 * time.Second, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		if next.URL.Scheme != "https" {
			return errNotHTTPS
		}
		if len(via) > 5 {
			return errors.New("too many redirects")
		}
		return nil
	}}
	defer web.CloseIdleConnections()
	response, err := web.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		if err = fmt.Errorf("%s answered with status %d", source, response.StatusCode); response.StatusCode < 500 {
			err = fault.Input(err)
		}
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(response.Body, text.MaxFile+1))
	if err != nil {
		return nil, err
	}
	network, err := p2p.ParseNetwork(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", source, err)
	}
	return network, nil
}
