// Package keeper is the role of a node that repairs and renews other people's volumes, and cannot read them.
//
// Start at Keeper.Run. In each slot it looks at every volume whose mandate names it (round.go), and then gives the
// repairs that are due to the volumes with the least margin (schedule.go). Package upkeep does the repairs and
// renewals, with the same code as for an owner.
package keeper

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyguard"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
)

// Config describes a keeper. It runs inside a node that has all of the ledger.
type Config struct {
	// Host is the node's, and its rates hold for the keeper.
	Host *p2p.Host
	// Key is the identity that mandates name.
	Key    ed25519.PrivateKey
	Ledger *archive.Store
	// File is where it remembers what it has done. Nothing in it is needed.
	File string
	// Owners, if not empty, are the only ones whose mandates it takes.
	Owners []ledger.Identity
	Log    *slog.Logger
}

// A Keeper repairs and renews the volumes whose mandates name it. It holds no key that reads one.
type Keeper struct {
	config Config
	dealer *dealing.Dealer
	upkeep *upkeep.Service
	tasks  sync.WaitGroup

	mu      sync.Mutex // guards volumes, and their fields
	volumes map[ledger.VolumeID]*keptVolume
	total   p2p.Upkeep
	unsaved bool
}

// A keptVolume is a volume in a keeper's care.
type keptVolume struct {
	id     ledger.VolumeID
	volume *lookup.Volume // nil until it has been read
	upkeep p2p.Upkeep
	// unreadable, unrenewed and unrepaired are why each last failed.
	unreadable, unrenewed, unrepaired error

	trouble  trouble
	failures int // the attempts that have not ended this trouble
	// overtaken counts the repairs in a row that the owner's puts have cut short.
	overtaken int
	// The slots in which it next asks the nodes, and may next try to renew and to repair.
	askAt, renewAt, repairAt uint64
	// turns counts those that its repair has used up, and turnEnds is when the present one is.
	turns    int
	turnEnds time.Time
	avoid    []ledger.Identity
	plan     *upkeep.Plan       // if a repair is due
	cancel   context.CancelFunc // if one is under way
}

const (
	// keptAtOnce volumes are looked at side by side, and repairsAtOnce repaired. Each repair streams through about 50 MB.
	keptAtOnce, repairsAtOnce = 16, 2
	turnSlots                 = 144
)

// New starts to answer owners. Run does the rest.
func New(config Config) *Keeper {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	genesis := config.Host.Genesis()
	dealer := dealing.New(lookup.Config{
		Host: config.Host, Genesis: genesis, Gateway: config.Ledger,
		Keeper:   keyring.NewKeeper(config.Key, genesis.ID(), config.Host.ID()),
		Patience: min(lookup.DefaultPatience, 6*genesis.Period()),
		Tell:     func(message string) { config.Log.Debug(message) },
	}, nil)
	k := &Keeper{
		config: config, dealer: dealer, upkeep: upkeep.New(dealer, reading.NewReader(dealer, keyguard.Guard{}, "")),
		volumes: map[ledger.VolumeID]*keptVolume{},
	}
	k.load()
	p2p.Handle(config.Host, p2p.MethodKept, k.report)
	return k
}

func (k *Keeper) serves(owner ledger.Identity) bool {
	return len(k.config.Owners) == 0 || slices.Contains(k.config.Owners, owner)
}

// Run looks at every volume in each slot, until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	defer k.save()
	defer k.tasks.Wait()
	for seen := uint64(0); ; {
		// An old head says nothing about who is missing now.
		view, err := k.config.Ledger.Await(ctx, func(v archive.View) bool {
			return v.Signed() > seen && k.stalled(v) == nil
		})
		if err != nil {
			return
		}
		seen = view.Signed()
		volumes, r := k.adopt(view.State), &round{Keeper: k, reached: map[ledger.Identity]func() bool{}}
		parallel.Each(len(volumes), keptAtOnce, func(i int) { r.look(ctx, volumes[i]) })
		k.schedule(ctx)
		k.save()
	}
}

// stalled says why the keeper can do nothing by this view of the ledger.
func (k *Keeper) stalled(v archive.View) error {
	if v.Head == nil {
		return errors.New("it has no slot of the ledger yet")
	}
	if !isRecent(v.Head.Time, k.dealer.Now(), time.Now(), k.dealer.Genesis.Patience()) {
		// Owners in any zone read this.
		return fmt.Errorf("its ledger has no slot since %s, so it does nothing", units.DateIn(v.Head.Time, time.UTC))
	}
	return nil
}

// isRecent reports whether a slot is recent by the network's time or by this machine's clock. Either is enough: a keeper
// that stops lets terms run out, while the ledger refuses an update that builds on an outdated version.
func isRecent(sealed, network, local time.Time, patience time.Duration) bool {
	return network.Sub(sealed) < patience || local.Sub(sealed).Abs() < patience
}

// adopt brings the volumes into line with the ledger's mandates, and returns them.
func (k *Keeper) adopt(state *ledger.State) (volumes []*keptVolume) {
	mandated := state.Mandated(k.dealer.Keeper.Grant.Issuer)
	k.mu.Lock()
	defer k.mu.Unlock()
	before := k.volumes
	k.volumes = map[ledger.VolumeID]*keptVolume{}
	for _, id := range mandated {
		if !k.serves(id.Owner) {
			continue
		}
		if before[id] == nil {
			before[id] = &keptVolume{id: id}
			k.config.Log.Info("took up a mandate", "volume", nameOf(id), "owner", id.Owner)
		}
		k.volumes[id], volumes = before[id], append(volumes, before[id])
	}
	for id, kept := range before {
		if k.volumes[id] == nil && kept.cancel != nil {
			kept.cancel()
		}
	}
	return volumes
}

func nameOf(id ledger.VolumeID) string { return id.Alias.String()[:12] }
