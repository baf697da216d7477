package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
)

func (a *app) adminCommand() *cobra.Command {
	return parent(&cobra.Command{Use: "admin", Short: "Change who keeps the ledger, its format or its work"},
		a.rosterCommand(node.AddTimeNode, "Admit a node that is running with --role time"),
		a.rosterCommand(node.RemoveTimeNode, "Remove a time node, running or not"),
		a.rosterCommand(node.Handover, "Give the ledger to one node, when most time nodes are lost for good"),
		a.upgradeCommand(), a.retuneCommand())
}

type adminAction func(ctx context.Context, home *node.Home, options node.AdminOptions, args []string) (*ledger.Head, error)

// administering completes a command that the admin signs. force, if not empty, describes its --force.
func (a *app) administering(command *cobra.Command, force string, act adminAction) *cobra.Command {
	options := node.AdminOptions{Notify: a.note}
	command.Flags().StringVar(&options.KeyFile, "admin-key", "", "the admin's key `file` (default: HOME/admin.key)")
	if force != "" {
		command.Flags().BoolVar(&options.Force, "force", false, force)
	}
	return a.command(command, func(ctx context.Context, args []string) error {
		home, err := a.home()
		if err != nil {
			return err
		}
		head, err := act(ctx, home, options, args)
		if err != nil {
			return err
		}
		return a.showHead(home.Network.Genesis, head)
	})
}

func (a *app) rosterCommand(change node.RosterChange, short string) *cobra.Command {
	command := &cobra.Command{
		Use:     string(change) + " PEER",
		Short:   short,
		Long:    short + ".\nPEER is a peer ID, or an address that ends in one. It returns once the ledger shows the change.",
		Example: "  stornad admin " + string(change) + " 12D3KooW…",
	}
	force := ""
	if change == node.Handover {
		force = "hand over although most time nodes still answer, which can fork the ledger"
	}
	return a.administering(command, force, func(ctx context.Context, home *node.Home, options node.AdminOptions, args []string) (*ledger.Head, error) {
		return home.ChangeRoster(ctx, change, args[0], options)
	})
}

func (a *app) upgradeCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "upgrade",
		Short: "Raise the ledger to the newest format",
		Long: `Raises the ledger to the newest format while it runs. That cannot be undone.
It refuses while a time node does not answer.`,
		Example: "  stornad admin upgrade",
	}
	return a.administering(command, "upgrade although a time node does not answer",
		func(ctx context.Context, home *node.Home, options node.AdminOptions, _ []string) (*ledger.Head, error) {
			return home.Upgrade(ctx, options)
		})
}

func (a *app) retuneCommand() *cobra.Command {
	var leaves uint64
	command := &cobra.Command{
		Use:   "retune",
		Short: "Change the sequential work in each slot",
		Long: `Measures the leading time node, and makes its work fill nine tenths of a period.
Do that when the time nodes' hardware changes. If they differ, pass the work
that the slowest can do.`,
		Example: "  stornad admin retune\n  stornad admin retune --work-leaves 1500000",
	}
	command.Flags().Uint64Var(&leaves, "work-leaves", 0, "`leaves` of work in a slot (default: what the leader does)")
	return a.administering(command, "accept work that takes the leader longer than a period",
		func(ctx context.Context, home *node.Home, options node.AdminOptions, _ []string) (*ledger.Head, error) {
			if leaves == 0 && command.Flags().Changed("work-leaves") {
				return nil, fault.Inputf("a slot needs at least one leaf of work")
			}
			return home.Retune(ctx, leaves, options)
		})
}
