package timenode

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftbolt "github.com/hashicorp/raft-boltdb/v2"
	bolt "go.etcd.io/bbolt"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/ledger"
)

// keptEntries is about how many slots raft's log holds. A member further behind syncs the ledger.
const keptEntries = 16

// A group is this node's seat in one raft cluster. The ledger's rosters say
// who belongs, and the leader makes raft's configuration follow them. Every
// handover founds a new cluster, so that the old members have no say in it.
type group struct {
	generation ledger.CID // the handover that founded the cluster, or the genesis
	started    time.Time
	raft       *raft.Raft
	machine    *machine
	running    atomic.Bool // raft is set
}

// generation returns the cluster that this node belongs in, and its first
// members if this node may found it.
func (n *Node) generation() (generation ledger.CID, founders []ledger.Identity) {
	state := n.state()
	if roster := n.pendingRoster(state); roster != nil && roster.Handover {
		return roster.CID(), roster.Members
	}
	generation, changed := n.genesis.ID(), false
	for _, roster := range state.Rosters() {
		if changed = !roster.Handover; roster.Handover {
			generation = roster.CID()
		}
	}
	if members := state.Members(); slices.Contains(members, n.id) && (!changed || len(members) == 1) {
		founders = members
	}
	return generation, founders
}

// runGroup takes part in one cluster until ctx ends or a handover replaces it.
func (n *Node) runGroup(ctx context.Context, outdated bool) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	generation, founders := n.generation()
	g := &group{generation: generation, started: time.Now(), machine: &machine{ctx: ctx, node: n}}
	stop, err := n.startRaft(ctx, g, founders, outdated)
	if err != nil {
		return fmt.Errorf("start the time nodes' group: %w", err)
	}
	n.group.Set(g)
	var leading, working sync.WaitGroup
	l := &leader{Node: n, group: g, startWork: func(state *ledger.State) { working.Go(func() { n.doWork(ctx, g, state) }) }}
	resign := func() {}
	defer func() {
		cancel()
		resign()
		err = stop()
		leading.Wait()
		working.Wait()
	}()
	check := time.NewTicker(min(n.genesis.Period()/4, time.Second))
	defer check.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-check.C:
			if current, _ := n.generation(); current != generation {
				return nil
			}
		case elected := <-g.raft.LeaderCh():
			resign()
			if leading.Wait(); elected {
				n.config.Log.Info("leading the time nodes", "slot", n.state().Size())
				resign = l.start(ctx, &leading)
			}
		}
	}
}

func (l *leader) start(ctx context.Context, leading *sync.WaitGroup) (resign func()) {
	term, resign := context.WithCancel(ctx)
	leading.Go(func() { l.lead(term) })
	return resign
}

// raftTimeout is how long a silence lasts before it ends a leadership. Finding
// another takes up to three of them, which on a real network is a twentieth of a period.
func raftTimeout(period time.Duration) time.Duration {
	return max(400*time.Millisecond, min(period/4, 2*time.Second), min(period/60, 10*time.Second))
}

func (n *Node) raftConfig(logger hclog.Logger) *raft.Config {
	period := n.genesis.Period()
	config := raft.DefaultConfig()
	config.LocalID, config.Logger = raft.ServerID(n.id.String()), logger
	timeout := raftTimeout(period)
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = timeout, timeout, timeout
	config.CommitTimeout = min(max(period/50, 20*time.Millisecond), 250*time.Millisecond)
	config.MaxAppendEntries = 1 // a slot can be tens of megabytes
	config.TrailingLogs, config.SnapshotThreshold, config.SnapshotInterval = keptEntries, keptEntries, 4*period
	config.ShutdownOnRemove = false // a removed node may be added again
	return config
}

func (n *Node) startRaft(ctx context.Context, g *group, founders []ledger.Identity, outdated bool) (stop func() error, err error) {
	dir, err := n.raftDir(g.generation, outdated)
	if err != nil {
		return nil, err
	}
	log, err := openLog(filepath.Join(dir, "log.db"))
	if err != nil {
		return nil, err
	}
	logger := hclog.New(&hclog.LoggerOptions{Name: "raft", DisableTime: true, Output: slog.NewLogLogger(n.config.Log.Handler(), slog.LevelDebug).Writer()})
	snapshots, err := raft.NewFileSnapshotStoreWithLogger(dir, 1, logger)
	if err != nil {
		return nil, errors.Join(err, log.Close())
	}
	transport, err := newTransport(ctx, n.config.Host, g.generation, logger, func(from ledger.Identity) bool {
		// A node on its way out of the roster may still be needed to vote itself out.
		return n.isMember(from) || g.running.Load() && slices.Contains(g.voters(), raft.ServerID(from.String()))
	})
	if err != nil {
		return nil, errors.Join(err, log.Close())
	}
	config := n.raftConfig(logger)
	if len(founders) > 0 {
		var first raft.Configuration
		for _, founder := range founders {
			first.Servers = append(first.Servers, raft.Server{ID: raft.ServerID(founder.String()), Address: raft.ServerAddress(founder.String())})
		}
		if err = raft.BootstrapCluster(config, log, log, snapshots, transport, first); errors.Is(err, raft.ErrCantBootstrap) {
			err = repairBootstrap(log, snapshots, first)
		}
	}
	if err == nil {
		g.raft, err = raft.NewRaft(config, g.machine, log, log, snapshots, transport)
	}
	if err != nil {
		return nil, errors.Join(err, transport.Close(), log.Close())
	}
	g.running.Store(true)
	if voters := g.voters(); len(voters) == 1 && voters[0] == config.LocalID {
		g.standAtOnce()
	}
	return func() error { return errors.Join(g.raft.Shutdown().Error(), log.Close()) }, nil
}

// repairBootstrap finishes a bootstrap that a crash cut between its two writes.
func repairBootstrap(log raft.LogStore, snapshots raft.SnapshotStore, first raft.Configuration) error {
	last, err := log.LastIndex()
	taken, listErr := snapshots.List()
	if err != nil || listErr != nil || last > 0 || len(taken) > 0 {
		return errors.Join(err, listErr)
	}
	return log.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(first)})
}

// raftDir returns a generation's folder, and removes those of the others.
func (n *Node) raftDir(generation ledger.CID, outdated bool) (string, error) {
	dir := filepath.Join(n.config.Dir, fmt.Sprintf("raft-%x", generation[:8]))
	entries, err := os.ReadDir(n.config.Dir)
	for _, entry := range entries {
		path := filepath.Join(n.config.Dir, entry.Name())
		if isRaft, _ := filepath.Match("raft-*", entry.Name()); isRaft && (outdated || path != dir) {
			err = errors.Join(err, os.RemoveAll(path))
		}
	}
	return dir, errors.Join(err, durable.Disk{}.Mkdir(dir))
}

// openLog creates the file aside, since bbolt cannot open one whose creation a power cut interrupted.
func openLog(path string) (*raftbolt.BoltStore, error) {
	open := func(path string) (*raftbolt.BoltStore, error) {
		return raftbolt.New(raftbolt.Options{Path: path, BoltOptions: &bolt.Options{Timeout: time.Second}})
	}
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		temp := durable.TempName(path)
		log, err := open(temp)
		if err != nil {
			return nil, err
		}
		if err := errors.Join(log.Close(), durable.Disk{}.Rename(temp, path)); err != nil {
			return nil, err
		}
	}
	return open(path)
}

// standAtOnce spares a lone voter the wait for a leader. Raft has no call for
// that, but looks at its timer again when the timeout is shortened.
func (g *group) standAtOnce() {
	usual := g.raft.ReloadableConfig()
	longer := usual
	longer.HeartbeatTimeout++
	longer.ElectionTimeout++
	_ = errors.Join(g.raft.ReloadConfig(longer), g.raft.ReloadConfig(usual)) // at worst it waits
}

func (g *group) voters() (ids []raft.ServerID) {
	for _, server := range g.raft.GetConfiguration().Configuration().Servers {
		ids = append(ids, server.ID)
	}
	return ids
}

func (g *group) leader() *ledger.Identity {
	var leader ledger.Identity
	if _, id := g.raft.LeaderWithID(); leader.UnmarshalText([]byte(id)) != nil {
		return nil
	}
	return &leader
}

// reconcile makes raft's voters the roster's members.
func (g *group) reconcile(members []ledger.Identity) error {
	surplus := g.voters()
	for _, member := range members {
		id := raft.ServerID(member.String())
		if at := slices.Index(surplus, id); at >= 0 {
			surplus = slices.Delete(surplus, at, at+1)
		} else if err := g.raft.AddVoter(id, raft.ServerAddress(id), 0, 0).Error(); err != nil {
			return err
		}
	}
	for _, id := range surplus {
		if err := g.raft.RemoveServer(id, 0, 0).Error(); err != nil {
			return err
		}
	}
	return nil
}
