package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

func (a *app) testnetCommand() *cobra.Command {
	nothing := func(context.Context, *testnet.Net, []string) error { return nil }
	stop := func(ctx context.Context, net *testnet.Net, args []string) error { return net.Stop(ctx, args[0]) }
	start := func(ctx context.Context, net *testnet.Net, args []string) error { return net.Start(ctx, args[0]) }
	down := func(ctx context.Context, net *testnet.Net, _ []string) error { return net.Down(ctx) }
	return parent(&cobra.Command{Use: "testnet", Short: "Run a local network of real processes"},
		a.testnetUpCommand(),
		a.testnetControlCommand("status", "Show the nodes", nothing),
		a.testnetControlCommand("stop NODE", "Stop one node", stop),
		a.testnetControlCommand("start NODE", "Start a node that was stopped or killed", start),
		a.testnetControlCommand("down", "Stop every node; the folder stays", down))
}

// testnetControlCommand returns a command that acts on an existing network, and then shows its nodes.
func (a *app) testnetControlCommand(
	use, short string, act func(ctx context.Context, net *testnet.Net, args []string) error,
) *cobra.Command {
	command := &cobra.Command{
		Use:     use,
		Short:   short,
		Example: "  stornad testnet " + strings.Replace(use, "NODE", "storage-0", 1) + " --dir ./net",
	}
	dir := dirFlag(command)
	return a.command(command, func(ctx context.Context, args []string) error {
		net, err := testnet.Open(*dir)
		if err != nil {
			return err
		}
		if err := act(ctx, net, args); err != nil {
			return err
		}
		status, err := net.Status(ctx)
		if err != nil {
			return err
		}
		return emit(a, status, func(p printer) { printTestnet(p, status) })
	})
}

func dirFlag(command *cobra.Command) *string {
	dir := command.Flags().String("dir", "", "the network's `folder`")
	_ = command.MarkFlagRequired("dir") // the flag was just defined
	return dir
}

func (a *app) testnetUpCommand() *cobra.Command {
	plan := testnet.Plan{Period: time.Second}
	command := &cobra.Command{
		Use:     "up",
		Short:   "Start a network on loopback, or start an existing one again",
		Example: "  stornad testnet up --dir ./net --storage 3",
	}
	dir := dirFlag(command)
	command.Flags().IntVar(&plan.Time, "time", 1, "number of time nodes")
	command.Flags().IntVar(&plan.Storage, "storage", 3, "number of storage nodes")
	command.Flags().IntVar(&plan.Mirror, "mirror", 0, "number of mirrors")
	command.Flags().IntVar(&plan.Keepers, "keepers", 0, "number of keepers")
	command.Flags().StringVar(&plan.Name, "name", "testnet", "the network's name")
	durationFlag(command, &plan.Period, "period", "length of a slot")
	return a.command(command, func(ctx context.Context, _ []string) error {
		net, err := testnet.Open(*dir)
		fresh := errors.Is(err, testnet.ErrNoNet)
		if fresh {
			net, err = testnet.Create(*dir, plan)
		} else if err == nil {
			err = checkPlan(command, net, plan)
		}
		if err != nil {
			return err
		}
		status, err := net.Up(ctx)
		if err != nil && fresh {
			return errors.Join(err, net.Down(context.WithoutCancel(ctx)))
		}
		if err != nil {
			return err
		}
		return emit(a, status, func(p printer) {
			printTestnet(p, status)
			p.line("\nJoin it:  stornad init --network %s --home %s", net.NetworkFile(), net.Home("owner"))
			p.line("Stop it:  stornad testnet down --dir %s", net.Dir)
		})
	})
}

// checkPlan refuses flags that an existing network does not match, rather than ignore them.
func checkPlan(command *cobra.Command, net *testnet.Net, plan testnet.Plan) error {
	network, err := p2p.LoadNetwork(net.NetworkFile())
	if err != nil {
		return err
	}
	count := func(prefix string) (nodes int) {
		for _, name := range net.Names {
			if strings.HasPrefix(name, prefix) {
				nodes++
			}
		}
		return nodes
	}
	differs := map[string]bool{
		"period":  network.Genesis.Period() != plan.Period,
		"name":    network.Genesis.Name != plan.Name,
		"time":    count("time") != plan.Time,
		"storage": count("storage") != plan.Storage,
		"mirror":  count("mirror") != plan.Mirror,
		"keepers": count("keeper") != plan.Keepers,
	}
	for flag, different := range differs {
		if different && command.Flags().Changed(flag) {
			return fault.Inputf("%s holds a network with another --%s; "+
				"leave the flag out to start that again, or choose another folder", net.Dir, flag)
		}
	}
	return nil
}

func printTestnet(p printer, status *testnet.Status) {
	p.line("NODE\tPEER\tSTATE\tDASHBOARD")
	for _, n := range status.Nodes {
		state, url := "stopped", "-"
		if n.Running {
			state, url = fmt.Sprintf("running (process %d)", n.PID), n.HTTP
		}
		if n.Leader {
			state = strings.Replace(state, "running", "leading", 1)
		}
		p.line("%s\t%s\t%s\t%s", n.Name, n.Peer.Short(), state, url)
	}
	p.line("The ledger has %s.", units.Count(status.Slots, "slot"))
}
