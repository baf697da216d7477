package storagenode

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/tree"
	"github.com/storna/storna/storagenode/internal/chunks"
)

// Defaults for Config.
const (
	DefaultMaxTerm = 5 * units.Year
	DefaultHold    = units.Day

	defaultScrubEvery = 30 * units.Day
)

// Dirs are a node's two folders.
type Dirs struct {
	// Chunks holds the data, and may be another disk.
	Chunks string
	// State holds what the node needs to look after it.
	State string
}

// Config describes a storage node.
type Config struct {
	Host    *p2p.Host
	Replica *replica.Replica
	Key     ed25519.PrivateKey
	Dirs    Dirs
	// Capacity caps the bytes stored; with 0 only the disk does.
	Capacity uint64
	MaxTerm  time.Duration
	// MaxDeals defaults to what a slow machine can prove in one period. Below
	// it, a new deal is taken only if the measured rounds leave room.
	MaxDeals int
	// Owners, if not empty, are the only owners accepted.
	Owners []ledger.Identity
	// Hold is how long an upload that no deal covers is kept after its last use.
	Hold time.Duration
	// ScrubEvery is how often every chunk is read. Negative means never.
	ScrubEvery time.Duration
	// KeepExpired is how long chunks outlast a deal that ran out, if there is room. Negative means not at all.
	KeepExpired time.Duration
	// Leaving refuses new deals, and lets owners and keepers move the present ones.
	Leaving bool
	Log     *slog.Logger
}

// A Node is a running storage role.
type Node struct {
	config   Config
	genesis  *ledger.Genesis
	id       ledger.Identity
	disk     durable.Disk
	chunks   chunks.Store
	catalog  *catalog
	powers   *powersStore
	counted  chan struct{} // closes once the disk in use is known
	proving  latest.Value[bool]
	round    latest.Value[Round]
	tally    latest.Value[tally]
	pass     latest.Value[pass]
	room     *room
	seeking  sync.Mutex // held for one proof's pass over the disk
	sweeping sync.Mutex // held while a shelf is swept

	proven, recorded atomic.Uint64

	mu      sync.Mutex // guards the fields below, and every shelf's used, damaged and expiry
	shelves map[tree.Hash]*shelf
	used    uint64
	diskErr error // the last write's failure
}

// New opens the node's folders and starts serving. It reads no chunk, so it
// takes the same time however much is stored.
func New(config Config) (*Node, error) { return newNode(config, durable.Disk{}) }

func newNode(config Config, disk durable.Disk) (*Node, error) {
	genesis := config.Host.Genesis()
	id := config.Host.ID()
	operatorSetMaxDeals := config.MaxDeals > 0
	config = config.withDefaults(genesis)
	store := config.Dirs.store(id, disk)
	n := &Node{
		config:  config,
		genesis: genesis,
		id:      id,
		disk:    disk,
		chunks:  store,
		catalog: newCatalog(store),
		powers:  newPowersStore(config.Dirs.powers(), disk),
		counted: make(chan struct{}),
		shelves: map[tree.Hash]*shelf{},
		room: &room{
			genesis:  genesis,
			id:       id,
			maxDeals: config.MaxDeals,
			trusting: operatorSetMaxDeals,
			promises: map[ledger.DealID]promise{},
		},
	}
	if err := n.openDirs(); err != nil {
		return nil, err
	}
	for _, open := range []func() error{n.chunks.MarkLayout, n.openTally, n.openScrub} {
		if err := open(); err != nil {
			return nil, fault.Input(err)
		}
	}
	n.handleRequests()
	return n, nil
}

func (c Config) withDefaults(genesis *ledger.Genesis) Config {
	c.Log = cmp.Or(c.Log, slog.New(slog.DiscardHandler))
	c.MaxTerm = cmp.Or(c.MaxTerm, DefaultMaxTerm)
	c.Hold = cmp.Or(c.Hold, DefaultHold)
	c.ScrubEvery = cmp.Or(c.ScrubEvery, defaultScrubEvery)
	c.KeepExpired = cmp.Or(c.KeepExpired, p2p.KeepExpired)
	c.MaxDeals = cmp.Or(c.MaxDeals, max(64, int(genesis.Period()/(250*time.Millisecond))))
	return c
}

// handleRequests registers every wire method that a storage node serves.
func (n *Node) handleRequests() {
	host := n.config.Host
	p2p.Handle(host, p2p.MethodOffer, n.offer)
	p2p.Handle(host, p2p.MethodPrepare, n.prepare)
	p2p.Handle(host, p2p.MethodPowers, n.servePowers)
	p2p.Handle(host, p2p.MethodNotice, n.giveNotice)
	p2p.Handle(host, p2p.MethodMissing, n.missing)
	p2p.Handle(host, p2p.MethodDamage, n.reportDamage)
	p2p.Handle(host, p2p.MethodRelease, n.release)
	p2p.Handle(host, p2p.MethodLeftovers, n.countLeftovers)
	p2p.Handle(host, p2p.MethodIdle, n.noteIdle)
	p2p.Handle(host, p2p.MethodDiscard, n.discardLeftovers)
	p2p.Handle(host, p2p.MethodTags, n.tags)
	p2p.Handle(host, p2p.MethodSign, n.sign)
	host.HandleDownloads(n.download)
	host.HandleUploads(n.beginUpload)
}

// store is named after the node, which tells an unmounted or a wrong disk from an empty one.
func (d Dirs) store(id ledger.Identity, disk durable.Disk) chunks.Store {
	return chunks.Store{Dir: filepath.Join(d.Chunks, id.String()), Disk: disk}
}

func (d Dirs) holds() string { return filepath.Join(d.State, "holds") }

func (d Dirs) powers() string { return filepath.Join(d.State, "powers") }

func (n *Node) openDirs() error {
	dirs := n.config.Dirs
	if _, err := os.Stat(dirs.State); err == nil {
		if err := n.checkMounted(); err != nil {
			return fault.Input(err)
		}
	}
	// State comes after the chunks' folder: once it exists, that one must.
	for _, dir := range []string{dirs.Chunks, n.chunks.Dir, dirs.State, dirs.holds(), dirs.powers()} {
		if err := n.disk.Mkdir(dir); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) checkMounted() error {
	_, err := os.Stat(n.chunks.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("this node's data folder %s is missing; "+
			"mount its disk or, if the data is lost for good, create that folder", n.chunks.Dir)
	}
	return err
}

// Run proves, scrubs and tidies until ctx ends.
func (n *Node) Run(ctx context.Context) {
	var group sync.WaitGroup
	group.Go(func() { n.keepHouse(ctx) })
	group.Go(func() { n.keepTally(ctx) })
	group.Go(func() { n.keepScrubbing(ctx) })
	group.Go(func() { n.keepScrubFile(ctx) })
	n.proveSlots(ctx)
	group.Wait()
}

// state returns the newest state of the ledger that the node knows.
func (n *Node) state() *ledger.State { return n.config.Replica.Position().State }

// awaitSize waits until the node's ledger has that many slots.
func (n *Node) awaitSize(ctx context.Context, size uint64) (replica.Position, error) {
	return n.config.Replica.Await(ctx, func(p replica.Position) bool { return p.State.Size() >= size })
}

// maxCatchUp is how long a request waits for the node's ledger to reach the sender's.
const maxCatchUp = 10 * time.Second

var errCatchingUp = p2p.Failed.Errorf("the node is still catching up with the ledger")

// dealsOf returns a storage node's deals in force.
func dealsOf(state *ledger.State, provider ledger.Identity) (deals []*ledger.Deal) {
	for _, deal := range state.Deals() {
		if deal.Terms.Provider == provider {
			deals = append(deals, deal)
		}
	}
	return deals
}

func dealsByShelf(state *ledger.State, provider ledger.Identity) map[tree.Hash]*ledger.Deal {
	deals := map[tree.Hash]*ledger.Deal{}
	for _, deal := range dealsOf(state, provider) {
		for _, shelf := range p2p.ShelvesOf(&deal.Terms) {
			deals[shelf.ID()] = deal
		}
	}
	return deals
}

// maxYield bounds the wait, so that a long round slows transfers without timing them out.
const maxYield = 250 * time.Millisecond

// yield holds a transfer back while proofs are being made.
func (n *Node) yield(ctx context.Context) {
	proving, changed := n.proving.Watch()
	if proving {
		latest.Changed(ctx, maxYield, changed)
	}
}
