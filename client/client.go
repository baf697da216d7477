// Package client stores, restores, repairs and audits volumes on a stornad network.
//
// An owner needs a Secret and the network's file. An auditor needs only the
// network's file and a receipt, and a reader only a Share. The client is a
// light client throughout: it verifies whatever a peer says about the ledger.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

var (
	// ErrInput matches every error that running the call again cannot cure.
	ErrInput = fault.ErrInput
	// ErrUnknownVolume reports a name that is not stored, or no longer.
	ErrUnknownVolume = dealing.ErrUnknownVolume
	// ErrConflict reports that another home has changed the volume.
	ErrConflict = dealing.ErrConflict
	// ErrUnrecoverable reports a stripe of which too few chunks could be fetched.
	ErrUnrecoverable = stripe.ErrUnrecoverable
	// ErrLost reports data that is gone for good: too many nodes say that they lack it, or have no deal any more.
	ErrLost = stripe.ErrLost
	// ErrUnproven reports a volume of which the ledger does not show that it can be restored.
	ErrUnproven = errors.New("nothing shows that the volume can be restored")
	// ErrDamaged reports an edit with SpotCheck that would build on damaged chunks.
	ErrDamaged = errors.New("a storage node has lost chunks that the edit needs; one without a spot check rebuilds them")
	// ErrPending reports a call that ended after it had signed an update, which can still be admitted.
	ErrPending = dealing.ErrPending
)

// DefaultPatience outlasts a minute offline, and the minute that it can take to notice.
const DefaultPatience = 3 * time.Minute

// Config describes a client.
type Config struct {
	Network *p2p.Network
	// Secret is the owner's key, or nil for a client that only audits and reads shares.
	Secret *Secret
	// Dir is where the client remembers heads, peers, volumes, cut-off uploads and
	// its sources' files. An owner must set it. Nothing in it is needed to recover data.
	Dir string
	// Gateway, if set, is the URL of a node's HTTP API. The ledger is then read
	// through it, so that audits work where libp2p is blocked.
	Gateway string
	// Notify, if set, is told what the client waits for, skips or works around.
	// Messages may hold file names as they are.
	Notify func(message string)
	// Progress, if set, follows each transfer. total is 0 if it is unknown.
	Progress func(done, total uint64)
	// Rates limits the transfer of chunks.
	Rates p2p.Rates
	// Patience is how long a transfer waits for a lost connection to come back. It defaults to DefaultPatience.
	Patience time.Duration
	// Log receives the network layer's diagnostics.
	Log *slog.Logger
}

// A Client is safe for concurrent use. Changes to one volume take turns.
type Client struct {
	config  Config
	genesis *ledger.Genesis
	host    *p2p.Host
	gateway *gateway // nil if the ledger is read over libp2p
	dealer  *dealing.Dealer
	owner   *keyring.Owner // nil without a secret
	scratch scratch
}

// Remembers reports whether a client with this Config.Dir has met any volume on a network.
func Remembers(dir string, network ledger.CID) bool {
	return len(dealing.MemoryIn(dir, network).Aliases()) > 0
}

type volume = dealing.Volume

// New returns a client, which must be closed. It connects when first used.
func New(config Config) (*Client, error) {
	if config.Network == nil || config.Secret != nil && config.Dir == "" {
		return nil, fault.Inputf("a client needs a Network, and an owner's needs a Dir too")
	}
	c := &Client{config: config, genesis: config.Network.Genesis, dealer: &dealing.Dealer{}}
	hostConfig := p2p.Config{Network: config.Network, Rates: config.Rates, Log: config.Log}
	var err error
	if config.Gateway != "" {
		if c.gateway, err = newGateway(config.Gateway); err != nil {
			return nil, err
		}
		c.dealer.Gateway = c.gateway
	}
	if config.Dir != "" {
		hostConfig.PeersFile = filepath.Join(config.Dir, "peers.json")
		c.dealer.Memory = dealing.MemoryIn(config.Dir, c.genesis.ID())
		if err := c.dealer.Memory.Prepare(); err != nil {
			return nil, err
		}
	}
	if c.host, err = p2p.NewHost(hostConfig); err != nil {
		return nil, err
	}
	if config.Secret != nil {
		c.owner = keyring.NewOwner(*config.Secret.key, c.genesis.ID(), c.host.ID())
	}
	c.dealer.Owner, c.scratch.parent = c.owner, c.dealer.Memory.Dir()
	c.dealer.Link = &transfer.Link{Host: c.host, Genesis: c.genesis, Ledger: c.dealer, Patience: cmp.Or(config.Patience, DefaultPatience), Notify: c.notify}
	return c, nil
}

// Close ends all connections.
func (c *Client) Close() error {
	if c.gateway != nil {
		c.gateway.http.CloseIdleConnections()
	}
	defer c.scratch.close()
	return c.host.Close()
}

// Traffic returns the bytes that the client has sent and received.
func (c *Client) Traffic() (sent, received uint64) {
	if sent, received = c.host.Traffic(); c.gateway != nil {
		return sent + c.gateway.sent.Load(), received + c.gateway.received.Load()
	}
	return sent, received
}

func (c *Client) notify(format string, args ...any) {
	if c.config.Notify != nil {
		c.config.Notify(fmt.Sprintf(format, args...))
	}
}

func (c *Client) warn(message string) { c.notify("%s", message) }

func (c *Client) progress(done, total uint64) {
	if c.config.Progress != nil {
		c.config.Progress(done, total)
	}
}

// Head returns the newest head that any peer has.
func (c *Client) Head(ctx context.Context) (*ledger.Head, error) {
	reader, err := c.dealer.Read(ctx)
	if err != nil {
		return nil, err
	}
	return reader.Head(), nil
}

// Peers searches the network and lists the nodes found.
func (c *Client) Peers(ctx context.Context) ([]p2p.Peer, error) {
	if err := c.host.Join(ctx); err != nil {
		return nil, err
	}
	peers := c.host.Find(ctx, p2p.RoleTime, p2p.RoleMirror, p2p.RoleStorage)
	parallel.Each(len(peers), len(peers), func(i int) {
		began := time.Now()
		if _, err := c.host.Remote(peers[i].ID).Tip(ctx); err == nil {
			peers[i].LatencyMS = cmp.Or(peers[i].LatencyMS, time.Since(began).Seconds()*1000)
		}
	})
	return peers, ctx.Err()
}
