package client

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
)

// KeeperConfig describes a keeper. It runs inside a node that has all of the ledger.
type KeeperConfig struct {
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
	config KeeperConfig
	client *Client
	tasks  sync.WaitGroup

	mu      sync.Mutex // guards wards, and their fields
	wards   map[ledger.VolumeID]*ward
	total   p2p.Upkeep
	unsaved bool
}

// A ward is a volume in a keeper's care.
type ward struct {
	id     ledger.VolumeID
	volume *volume // nil until it has been read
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
	plan     *repairPlan        // if a repair is due
	cancel   context.CancelFunc // if one is under way
}

const (
	// keptAtOnce volumes are looked at side by side, and repairsAtOnce repaired. Each repair streams through about 50 MB.
	keptAtOnce, repairsAtOnce = 16, 2
	turnSlots                 = 144
)

// NewKeeper starts to answer owners. Run does the rest.
func NewKeeper(config KeeperConfig) *Keeper {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	genesis := config.Host.Genesis()
	c := &Client{genesis: genesis, host: config.Host, config: Config{Notify: func(message string) { config.Log.Debug(message) }}}
	c.dealer = &dealing.Dealer{Gateway: config.Ledger, Keeper: keyring.NewKeeper(config.Key, genesis.ID(), config.Host.ID())}
	c.dealer.Link = &transfer.Link{Host: c.host, Genesis: genesis, Ledger: c.dealer, Patience: min(DefaultPatience, 6*genesis.Period()), Notify: c.notify}
	k := &Keeper{config: config, client: c, wards: map[ledger.VolumeID]*ward{}}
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
		wards, r := k.adopt(view.State), &round{Keeper: k, reached: map[ledger.Identity]func() bool{}}
		parallel.Each(len(wards), keptAtOnce, func(i int) { r.look(ctx, wards[i]) })
		k.schedule(ctx)
		k.save()
	}
}

// stalled says why the keeper can do nothing by this view of the ledger.
func (k *Keeper) stalled(v archive.View) error {
	if v.Head == nil {
		return errors.New("it has no slot of the ledger yet")
	}
	if k.client.networkTime().Sub(v.Head.Time) >= k.client.genesis.Patience() {
		// Owners in any zone read this.
		return fmt.Errorf("its ledger has no slot since %s, so it does nothing", units.DateIn(v.Head.Time, time.UTC))
	}
	return nil
}

// adopt brings the wards into line with the ledger's mandates, and returns them.
func (k *Keeper) adopt(state *ledger.State) (wards []*ward) {
	mandated := state.Mandated(k.client.dealer.Keeper.Grant.Issuer)
	k.mu.Lock()
	defer k.mu.Unlock()
	before := k.wards
	k.wards = map[ledger.VolumeID]*ward{}
	for _, id := range mandated {
		if !k.serves(id.Owner) {
			continue
		}
		if before[id] == nil {
			before[id] = &ward{id: id}
			k.config.Log.Info("took up a mandate", "volume", nameOf(id), "owner", id.Owner)
		}
		k.wards[id], wards = before[id], append(wards, before[id])
	}
	for id, w := range before {
		if k.wards[id] == nil && w.cancel != nil {
			w.cancel()
		}
	}
	return wards
}

func nameOf(id ledger.VolumeID) string { return id.Alias.String()[:12] }

// margin is how many more nodes the volume can lose. The caller holds k.mu.
func (w *ward) margin() int {
	if w.volume == nil {
		return 0
	}
	v := w.volume
	return v.Root.Survives(slices.Concat(v.Missing, v.Lapsed(), v.Root.Behind)...)
}

// schedule gives the repairs to the volumes with the least margin. What one that gives way has sent stays on its nodes.
func (k *Keeper) schedule(ctx context.Context) {
	k.mu.Lock()
	defer k.mu.Unlock()
	turn := turnSlots * k.client.genesis.Period()
	for _, w := range k.wards {
		if w.cancel != nil && time.Now().After(w.turnEnds) {
			w.turns, w.turnEnds = w.turns+1, time.Now().Add(turn)
		}
	}
	for place, w := range mostUrgent(slices.Collect(maps.Values(k.wards))) {
		if place >= repairsAtOnce && w.cancel != nil {
			w.cancel()
		} else if place < repairsAtOnce && w.cancel == nil {
			repairing, cancel := context.WithCancel(ctx)
			v, plan := w.volume, *w.plan
			w.cancel, w.turnEnds = cancel, time.Now().Add(turn)
			k.tasks.Go(func() {
				k.repair(repairing, w, v, plan)
				if cancel(); ctx.Err() == nil {
					k.schedule(ctx)
				}
			})
		}
	}
}

// mostUrgent orders those that are due or under repair. Each turn counts as a spare node, so that no repair holds the others up for ever.
func mostUrgent(wards []*ward) []*ward {
	wards = slices.DeleteFunc(wards, func(w *ward) bool { return w.plan == nil && w.cancel == nil })
	rank := func(w *ward) int {
		rank := 2 * (max(w.margin(), 0) + w.turns)
		if w.cancel == nil {
			rank++
		}
		return rank
	}
	slices.SortFunc(wards, func(a, b *ward) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), a.id.Compare(b.id)) })
	return wards
}

func (k *Keeper) repair(ctx context.Context, w *ward, v *volume, plan repairPlan) {
	log, result := k.config.Log.With("volume", nameOf(w.id)), &RepairResult{}
	var err error
	if v.Live() {
		result, err = k.client.repairVolume(ctx, v, plan)
	} else if _, err = k.client.revive(ctx, v, min(v.Root.Term, maxTermSlots)); err == nil {
		log.Warn("revived")
	}
	slot := k.config.Ledger.View().Signed()
	k.mu.Lock()
	defer k.mu.Unlock()
	if w.cancel = nil; result != nil && result.Rebuilt+uint64(len(result.Moves)) > 0 {
		k.count(w, p2p.Upkeep{Rebuilt: result.Rebuilt, Moved: uint64(len(result.Moves)), RepairedMS: uint64(time.Now().UnixMilli())})
		log.Info("repaired", "chunks", result.Rebuilt, "uploaded", units.Size(result.Uploaded))
		for _, move := range result.Moves {
			log.Info("moved a share", "from", move.From, "to", move.To, "reason", move.Reason)
		}
	}
	if ctx.Err() != nil {
		return
	}
	// The owner has put meanwhile. What was sent stays, and the next try adds the rest.
	if errors.Is(err, ErrConflict) || errors.Is(err, stripe.ErrSuperseded) {
		w.giveWay(slot)
		return
	}
	w.overtaken = 0
	// The nodes are asked again before the next try, which comes ever later.
	w.plan, w.unrepaired, w.repairAt = nil, err, slot+min(firstRetrySlots<<min(w.failures, 16), longestRetrySlots)
	w.askAt, w.failures = min(w.askAt, w.repairAt), w.failures+1
	if node, ok := transfer.Culprit(err); ok && !transfer.Curable(err) {
		w.avoid = append(slices.DeleteFunc(slices.Clone(w.avoid), func(other ledger.Identity) bool { return other == node }), node)
	}
	if err != nil {
		log.Error("not repaired; will try again", "error", err)
	}
}

var errOvertaken = errors.New("each repair is overtaken by a put; pause the puts until one has finished")

func (w *ward) giveWay(slot uint64) {
	if w.plan, w.askAt, w.overtaken = nil, slot, w.overtaken+1; w.overtaken >= 3 {
		w.unrepaired = errOvertaken
	}
}

const firstRetrySlots, longestRetrySlots uint64 = 6, 72

// maxTermSlots keeps the arithmetic on what a stranger's volume says in range.
const maxTermSlots = 1 << 44
