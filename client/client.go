// Package client stores, restores, repairs and audits volumes on a stornad network.
//
// An owner needs a Secret and the network's file. An auditor needs only the
// network's file and a receipt, and a reader only a Share. The client is a
// light client throughout: it verifies whatever a peer says about the ledger.
//
// Start at New, and then Client.Put, Client.Get and Client.Audit. Each method checks its input, calls one
// internal package, and gives the result its public type.
package client

import (
	"cmp"
	"context"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/storna/storna/internal/auditing"
	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyguard"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/manage"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/update"
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/internal/watch"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

var (
	// ErrInput matches every error that running the call again cannot cure.
	ErrInput = fault.ErrInput
	// ErrUnknownVolume reports a name that is not stored, or no longer.
	ErrUnknownVolume = lookup.ErrUnknownVolume
	// ErrConflict reports that another home has changed the volume.
	ErrConflict = dealing.ErrConflict
	// ErrUnrecoverable reports a stripe of which too few chunks could be fetched.
	ErrUnrecoverable = stripe.ErrUnrecoverable
	// ErrLost reports data that is gone for good: too many nodes say that they lack it, or have no deal any more.
	ErrLost = stripe.ErrLost
	// ErrUnproven reports a volume of which the ledger does not show that it can be restored.
	ErrUnproven = watch.ErrUnproven
	// ErrDamaged reports an edit with SpotCheck that would build on damaged chunks.
	ErrDamaged = update.ErrDamaged
	// ErrPending reports a call that ended after it had signed an update, which can still be admitted.
	ErrPending = dealing.ErrPending
)

// DefaultPatience outlasts a minute offline, and the minute that it can take to notice.
const DefaultPatience = lookup.DefaultPatience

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
	host    *p2p.Host
	gateway *gateway // nil if the ledger is read over libp2p

	dealer  *dealing.Dealer
	reader  *reading.Reader
	updater *update.Updater
	upkeep  *upkeep.Service
	manager *manage.Manager
	auditor auditing.Auditor
}

// Remembers reports whether a client with this Config.Dir has met any volume on a network.
func Remembers(dir string, network ledger.CID) bool {
	return len(memory.In(dir, network).Aliases()) > 0
}

// New returns a client, which must be closed. It connects when first used.
func New(config Config) (*Client, error) {
	if config.Network == nil || config.Secret != nil && config.Dir == "" {
		return nil, fault.Inputf("a client needs a Network, and an owner's needs a Dir too")
	}
	genesis := config.Network.Genesis
	c := &Client{}
	view := lookup.Config{Genesis: genesis, Patience: cmp.Or(config.Patience, DefaultPatience), Tell: config.Notify}
	hostConfig := p2p.Config{Network: config.Network, Rates: config.Rates, Log: config.Log}
	var err error
	if config.Gateway != "" {
		c.gateway, err = newGateway(config.Gateway)
		if err != nil {
			return nil, err
		}
		view.Gateway = c.gateway
	}
	if config.Dir != "" {
		hostConfig.PeersFile = filepath.Join(config.Dir, "peers.json")
		view.Memory = memory.In(config.Dir, genesis.ID())
		if err := view.Memory.Prepare(); err != nil {
			return nil, err
		}
	}
	c.host, err = p2p.NewHost(hostConfig)
	if err != nil {
		return nil, err
	}
	view.Host = c.host
	var guard keyguard.Guard
	if config.Secret != nil {
		view.Owner = keyring.NewOwner(*config.Secret.key, genesis.ID(), c.host.ID())
		guard.Secret = config.Secret.key
	}
	c.dealer = dealing.New(view, config.Progress)
	guard.Notify = c.dealer.Notify
	c.reader = reading.NewReader(c.dealer, guard, config.Dir)
	c.upkeep = upkeep.New(c.dealer, c.reader)
	c.updater = update.New(c.dealer, c.reader, c.upkeep, guard, config.Dir)
	c.manager = manage.New(c.dealer, c.upkeep)
	c.auditor = auditing.New(c.dealer.Ledger)
	return c, nil
}

// Close ends all connections.
func (c *Client) Close() error {
	if c.gateway != nil {
		c.gateway.http.CloseIdleConnections()
	}
	defer c.reader.Close()
	return c.host.Close()
}

// Traffic returns the bytes that the client has sent and received.
func (c *Client) Traffic() (sent, received uint64) {
	sent, received = c.host.Traffic()
	if c.gateway != nil {
		return sent + c.gateway.sent.Load(), received + c.gateway.received.Load()
	}
	return sent, received
}

// ClockSkew returns how far this machine's clock is from the network's, as of the last reading of the ledger.
func (c *Client) ClockSkew() p2p.Skew { return c.host.Skew() }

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
