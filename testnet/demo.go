package testnet

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
	"github.com/storna/storna/node/report"
	"github.com/storna/storna/p2p"
)

// ErrDemoFailed reports a demo in which a step did not show what it should.
var ErrDemoFailed = errors.New("the demo failed")

// A Demo stores a path on a throwaway network, destroys one node, lets a keeper replace it, and gets the path back.
type Demo struct {
	// Path defaults to the running program.
	Path string
	// Keep leaves the network running.
	Keep bool
	// Say is told each step, Show each audit, and Progress each transfer.
	Say      func(line string)
	Show     func(*audit.Report, report.Cost)
	Progress func(done, total uint64)

	patience time.Duration // for what each audit is to show
}

// A DemoResult is what a demo saw.
type DemoResult struct {
	Put       *client.PutResult `json:"put"`
	Before    *audit.Report     `json:"audit_before"`
	Destroyed ledger.Identity   `json:"destroyed"`
	After     *audit.Report     `json:"audit_after"`
	Keeper    ledger.Identity   `json:"keeper"`
	Healed    *audit.Report     `json:"audit_healed"`
	Identical bool              `json:"identical"`
	// Dir and Network are set if the network was kept.
	Dir     string  `json:"dir,omitempty"`
	Network *Status `json:"network,omitempty"`
}

const (
	demoVolume = "demo"
	// demoGrace leaves time for an audit to show the loss before the keeper mends it.
	demoGrace = 3 * time.Second

	tooBusy = "perhaps because this machine is too busy for one-second slots"
)

// Run runs the demo.
func (d Demo) Run(ctx context.Context) (result *DemoResult, err error) {
	if d.Path == "" {
		if d.Path, err = os.Executable(); err != nil {
			return nil, err
		}
	}
	if _, err := os.Stat(d.Path); err != nil {
		return nil, text.PathError(d.Path, err)
	}
	dir, err := os.MkdirTemp("", "stornad-demo-")
	if err != nil {
		return nil, err
	}
	net, err := Create(dir, Plan{Name: "demo", Time: 1, Storage: 4, Keepers: 1, Period: time.Second})
	defer func() {
		if err != nil || !d.Keep {
			if net != nil {
				err = errors.Join(err, net.Down(context.WithoutCancel(ctx)))
			}
			durable.RemoveAll(dir)
		}
	}()
	if err != nil {
		return nil, err
	}
	d.Say("1. Starting a time node, a keeper and four storage nodes on this machine, with one slot a second.")
	status, err := net.Up(ctx)
	if err != nil {
		return nil, err
	}
	owner, err := net.Owner("owner", client.Config{Progress: d.Progress})
	if err != nil {
		return nil, err
	}
	defer owner.Close()
	result = &DemoResult{}
	if err := d.perform(ctx, net, owner, status.Nodes, result); err != nil {
		return nil, err
	}
	if d.Keep {
		result.Dir = dir
		result.Network, err = net.Status(ctx)
	}
	return result, err
}

// Owner makes a new owner's home in the network's folder, and returns its client.
func (n *Net) Owner(name string, config client.Config) (*client.Client, error) {
	network, err := p2p.LoadNetwork(n.NetworkFile())
	if err != nil {
		return nil, err
	}
	setup, err := node.Prepare(n.Home(name), nil)
	if err != nil {
		return nil, err
	}
	home, err := setup.Join(network, node.Config{})
	if err != nil {
		return nil, err
	}
	return home.Client(config)
}

func (d Demo) perform(ctx context.Context, net *Net, owner *client.Client, nodes []NodeStatus, result *DemoResult) (err error) {
	result.Keeper = nodes[slices.IndexFunc(nodes, func(n NodeStatus) bool { return n.Name == keeperKind.nameOf(0) })].Peer
	d.Say(fmt.Sprintf("2. Storing %s on three of them, and naming the keeper.", text.Safe(d.Path)))
	// The fourth node is left free to take over a share.
	if result.Put, err = owner.Put(ctx, demoVolume, d.Path, client.PutOptions{Layout: client.Layout{Data: 2, Parity: 1}}); err != nil {
		return err
	}
	put := result.Put
	// The keeper has to read all of it, which gets a second for each megabyte.
	d.patience = 2*time.Minute + time.Duration(put.Bytes/1e6)*time.Second
	d.Say(fmt.Sprintf("   %s, encrypted and coded %d+%d; it survives losing %s.", units.Size(put.Bytes), put.Data, put.Parity, units.Count(put.Survives, "node")))
	if _, err := owner.AddKeeper(ctx, demoVolume, result.Keeper, client.MandateOptions{Grace: demoGrace}); err != nil {
		return err
	}
	d.Say("3. Letting the nodes prove it for four slots, then auditing as a light client.")
	if result.Before, err = d.auditWhen(ctx, net, owner, func(r *audit.Report) bool { return r.To-r.From+1 >= 4 }); err != nil {
		return err
	}
	if result.Before.Verdict != audit.Pass {
		return fmt.Errorf("%w: the first audit did not pass, %s", ErrDemoFailed, tooBusy)
	}
	victim := nodes[slices.IndexFunc(nodes, func(n NodeStatus) bool { return n.Peer == put.Deals[0].Provider })]
	if err := d.destroy(ctx, net, owner, victim, result); err != nil {
		return err
	}
	d.Say(fmt.Sprintf("5. The audit caught it. The owner does nothing: after %s, the keeper rebuilds that share on the fourth node.", units.Duration(demoGrace)))
	if result.Healed, err = d.auditWhen(ctx, net, owner, func(r *audit.Report) bool { return r.Replaced > 0 && r.Margin == put.Survives }); err != nil {
		return err
	}
	if result.Healed.Verdict != audit.Pass {
		return fmt.Errorf("%w: the audit after the repair did not pass, %s", ErrDemoFailed, tooBusy)
	}
	d.Say("6. The volume is whole again, and the keeper never could read it. Getting the data back.")
	restored := filepath.Join(net.Dir, "restored")
	if _, err := owner.Get(ctx, demoVolume, restored, client.GetOptions{}); err != nil {
		return err
	}
	if err := treediff.Compare(d.Path, restored); err != nil {
		return fmt.Errorf("%w: %w", ErrDemoFailed, err)
	}
	result.Identical = true
	d.Say(fmt.Sprintf("   All %s are identical to the original.", units.Size(put.Bytes)))
	return nil
}

// destroy ends a storage node and its data, and has an audit catch that.
func (d Demo) destroy(ctx context.Context, net *Net, owner *client.Client, victim NodeStatus, result *DemoResult) (err error) {
	d.Say(fmt.Sprintf("4. Destroying storage node %s and its data, then auditing again.", victim.Peer.Short()))
	result.Destroyed = victim.Peer
	if err := net.Kill(ctx, victim.Name); err != nil {
		return err
	}
	shelves, _ := filepath.Glob(filepath.Join(victim.Home, node.ChunksDir, "*", "*")) // the pattern is valid
	for _, shelf := range shelves {
		durable.RemoveAll(shelf)
	}
	result.After, err = d.auditWhen(ctx, net, owner, func(r *audit.Report) bool {
		return slices.ContainsFunc(r.Deals, func(d audit.DealReport) bool { return d.Provider == victim.Peer && d.Verdict == audit.Fail })
	})
	if err == nil && result.After.LeastMargin != 0 {
		return fmt.Errorf("%w: the audit shows a margin of %d, not 0, %s", ErrDemoFailed, result.After.LeastMargin, tooBusy)
	}
	return err
}

// auditWhen audits in every slot, and shows the first report that is due.
func (d Demo) auditWhen(ctx context.Context, net *Net, owner *client.Client, due func(*audit.Report) bool) (*audit.Report, error) {
	patience, cancel := context.WithTimeout(ctx, d.patience)
	defer cancel()
	for {
		if err := net.AwaitSlots(patience, 1); err != nil && ctx.Err() == nil && patience.Err() != nil {
			return nil, fmt.Errorf("%w: no audit showed this within %s", ErrDemoFailed, units.Duration(d.patience))
		} else if err != nil {
			return nil, fmt.Errorf("waiting for slots: %w", err)
		}
		_, before := owner.Traffic()
		began := time.Now()
		result, err := owner.Audit(ctx, demoVolume, audit.DefaultOptions())
		if err != nil {
			return nil, err
		}
		if due(result) {
			_, after := owner.Traffic()
			d.Show(result, report.Cost{Bytes: after - before, Took: time.Since(began)})
			return result, nil
		}
	}
}
