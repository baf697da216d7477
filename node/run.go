package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/keeper"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/storagenode"
	"github.com/storna/storna/timenode"
)

// RunOptions is what Start takes besides the config.
type RunOptions struct {
	// Alone is timenode.Config.Alone. It is no setting, since it must never stay on.
	Alone bool
	Log   *slog.Logger
}

// A Node is a running node.
type Node struct {
	home    *Home
	config  Config
	log     *slog.Logger
	started time.Time
	store   *archive.Store
	host    *p2p.Host
	replica *replica.Replica
	time    *timenode.Node    // nil in other roles
	storage *storagenode.Node // nil in other roles
	keeper  *keeper.Keeper    // nil unless a mirror is one
	url     string
	leader  latest.Value[*ledger.Identity]

	stop    context.CancelCauseFunc
	ctx     context.Context
	tasks   sync.WaitGroup
	closers []func() error // run last to first
}

// Start runs a node in the home until ctx ends or Close is called.
func (h *Home) Start(ctx context.Context, config Config, options RunOptions) (_ *Node, err error) {
	if !config.Role.Valid() {
		return nil, fault.Inputf("say what the node does, with --role time, storage or mirror")
	}
	if config.Keeper && config.Role != p2p.RoleMirror || config.Leave && config.Role != p2p.RoleStorage {
		return nil, fault.Inputf("only a mirror can be a keeper, and only a storage node can leave; this node's role is %s", config.Role)
	}
	n := &Node{home: h, config: config, log: cmp.Or(options.Log, slog.New(slog.DiscardHandler)), started: time.Now()}
	for _, key := range config.ambiguous {
		n.log.Warn("a bare m in "+ConfigFile+" is taken for minutes; write mo for months, or min", "key", key)
	}
	n.ctx, n.stop = context.WithCancelCause(ctx)
	defer func() {
		if err != nil {
			_ = n.Close()
		}
	}()
	if err := n.open(options); err != nil {
		return nil, err
	}
	serveOperator(n.host, methodStatus, func(context.Context) (*Status, error) { return n.Status(), nil })
	serveOperator(n.host, methodCheck, func(ctx context.Context) (*CheckResult, error) { return h.check(ctx, n.store) })
	if err := errors.Join(n.serveHTTP(), n.host.Start()); err != nil {
		return nil, err
	}
	n.tasks.Go(func() { n.replica.Run(n.ctx) })
	n.tasks.Go(func() {
		if reason := n.replica.AwaitOutdated(n.ctx); reason != nil {
			n.stop(fault.Inputf("%w, and start the node again; it misses every slot until then, and loses no data", reason))
		}
	})
	if n.storage != nil {
		n.tasks.Go(func() { n.storage.Run(n.ctx) })
	}
	if n.keeper != nil {
		n.tasks.Go(func() { n.keeper.Run(n.ctx) })
	}
	if n.time != nil {
		n.tasks.Go(func() { n.stop(n.time.Run(n.ctx)) })
	} else {
		n.tasks.Go(n.followLeader)
	}
	n.tasks.Go(n.watchClock)
	n.announce()
	return n, nil
}

func (n *Node) open(options RunOptions) error {
	h, config := n.home, &n.config
	key, err := h.nodeKey()
	if err != nil {
		return err
	}
	unlock, err := h.lock(n.ctx)
	if err != nil {
		return err
	}
	n.closers = append(n.closers, func() error { unlock(); return nil })
	_ = h.writeProcess(Process{PID: os.Getpid(), Role: config.Role}) // announce tries again, and says so
	durable.RemoveStale(h.Dir)
	if n.store, err = h.openStore(); err != nil {
		return err
	}
	n.closers = append(n.closers, n.store.Close)
	keep, err := n.historySlots()
	if err != nil {
		return err
	}
	listen := config.listenOr(defaultListen)
	// Only a founder starts out with loopback addresses and means to be reached from elsewhere.
	if h.Network.Local() && !h.has(AdminKeyFile) && !config.MDNS && len(config.Announce) == 0 {
		listen = config.listenOr(loopbackListen)
	}
	n.host, err = p2p.NewHost(p2p.Config{
		Network: h.Network, Role: config.Role, Key: key, Listen: listen, Announce: config.Announce, PeersFile: h.Path(peersFile),
		MDNS: config.MDNS, PortMap: config.UPnP, Relay: !config.NoRelay, AcceptAtStart: true, Rates: config.Rates, Log: n.log,
	})
	if err != nil {
		return err
	}
	n.closers = append(n.closers, n.host.Close)
	if n.replica, err = replica.New(replica.Config{Host: n.host, Store: n.store, Keep: keep, EvidenceDir: h.Path("evidence"), Log: n.log}); err != nil {
		return err
	}
	switch config.Role {
	case p2p.RoleTime:
		servePace(n.host)
		n.time, err = timenode.New(timenode.Config{
			Host: n.host, Replica: n.replica, Key: key, Dir: h.Path("time"), Owners: config.Owners, Alone: options.Alone, Log: n.log,
		})
	case p2p.RoleStorage:
		n.markStorageHome()
		n.storage, err = storagenode.New(storagenode.Config{
			Host: n.host, Replica: n.replica, Key: key, Dirs: h.storageDirs(), Log: n.log,
			Capacity: config.Capacity, MaxTerm: config.MaxTerm, MaxDeals: config.MaxDeals, Owners: config.Owners,
			ScrubEvery: config.ScrubEvery, KeepExpired: config.KeepExpired, Leaving: config.Leave,
		})
	case p2p.RoleMirror:
		if config.Keeper {
			n.keeper = keeper.New(keeper.Config{Host: n.host, Key: key, Ledger: n.store, File: h.Path("upkeep"), Owners: config.Owners, Log: n.log})
		}
	}
	return err
}

// markStorageHome keeps trying in the background, since a node with a full disk must still prove.
func (n *Node) markStorageHome() {
	mark := func() error {
		return durable.WriteFile(n.home.Path(formatFile), storageHomeFormat.Encode(p2p.None{}), 0o600)
	}
	if err := mark(); err != nil {
		n.tasks.Go(func() {
			for err != nil && latest.Sleep(n.ctx, time.Second) {
				err = mark()
			}
		})
	}
}

const peersFile = "peers.json"

func (h *Home) openStore() (*archive.Store, error) {
	s, err := store.Open(h.Path(LedgerFile), h.Network.Genesis)
	if errors.Is(err, store.ErrDamaged) {
		return nil, fmt.Errorf("%w; run `stornad fsck --repair`", err)
	}
	return s, err
}

// historySlots returns how many slots to keep with their proofs, or 0 for all.
func (n *Node) historySlots() (uint64, error) {
	if n.config.Role == p2p.RoleStorage && n.config.KeepHistory >= 0 {
		return n.config.keptSlots(n.home.Network.Genesis), nil
	}
	if first := n.store.View().FirstFull; first > 0 && n.config.Role != p2p.RoleStorage {
		return 0, fault.Inputf("a %s node keeps all history, and this home has dropped the proofs before slot %d; delete %s to fetch them again",
			n.config.Role, first, n.home.Path(LedgerFile))
	}
	return 0, nil
}

// announce tells commands on this machine, the founder's network file and the log where the node is.
func (n *Node) announce() {
	h := n.home
	if err := h.writeProcess(Process{PID: os.Getpid(), Role: n.config.Role, Addresses: preferLoopback(n.host.ListenAddresses())}); err != nil {
		n.log.Warn("`stornad status` will not find this node", "error", err)
	}
	n.log.Info("running", "role", n.config.Role, "network", h.Network.Genesis.Name, "peer", n.host.ID(), "addresses", n.host.Addresses(), "http", n.url)
	own := func(address string) bool { return strings.HasSuffix(address, "/p2p/"+n.host.ID().String()) }
	if !h.has(AdminKeyFile) || !slices.ContainsFunc(h.Network.Bootstrap, own) {
		return
	}
	addresses := n.host.Addresses()
	if public := slices.DeleteFunc(slices.Clone(addresses), isLoopback); len(public) > 0 {
		addresses = public
	}
	// Addresses that the founder added by hand stay; guesses that proved wrong go.
	network := &p2p.Network{Genesis: h.Network.Genesis, Bootstrap: addresses}
	for _, address := range h.Network.Bootstrap {
		if !slices.Contains(addresses, address) && (!own(address) || !isLoopback(address) && !strings.Contains(address, "/0/")) {
			network.Bootstrap = append(network.Bootstrap, address)
		}
	}
	if slices.Equal(slices.Sorted(slices.Values(network.Bootstrap)), slices.Sorted(slices.Values(h.Network.Bootstrap))) || len(network.Bootstrap) > p2p.MaxBootstrap {
		return
	}
	if err := durable.WriteFile(h.Path(NetworkFile), network.Encode(), 0o644); err != nil {
		n.log.Warn("cannot put this node's addresses into the network's file", "error", err)
		return
	}
	n.log.Info("put this node's addresses into the network's file; give that file to others", "path", h.Path(NetworkFile))
}

// Wait blocks until the node's context ends or the node fails, and then closes it.
func (n *Node) Wait() error {
	<-n.ctx.Done()
	return n.Close()
}

// Close stops the node. Whatever it has acknowledged is on disk already.
func (n *Node) Close() error {
	n.stop(nil)
	n.tasks.Wait()
	var errs []error
	if cause := context.Cause(n.ctx); !errors.Is(cause, context.Canceled) {
		errs = append(errs, cause)
	}
	for _, closer := range slices.Backward(n.closers) {
		errs = append(errs, closer())
	}
	n.closers = nil
	return errors.Join(errs...)
}
