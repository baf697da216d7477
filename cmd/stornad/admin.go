package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/node"
)

func (a *app) adminCommand() *cobra.Command {
	return parent(&cobra.Command{Use: "admin", Short: "Change who keeps the ledger"},
		a.rosterCommand(node.AddTimeNode, "Admit a node that is running with --role time"),
		a.rosterCommand(node.RemoveTimeNode, "Remove a time node, running or not"),
		a.rosterCommand(node.Handover, "Give the ledger to one node, when most time nodes are lost for good"))
}

func (a *app) rosterCommand(change node.RosterChange, short string) *cobra.Command {
	options := node.AdminOptions{Notify: a.note}
	command := &cobra.Command{
		Use:     string(change) + " PEER",
		Short:   short,
		Long:    short + ".\nPEER is a peer ID, or an address that ends in one. It returns once the ledger shows the change.",
		Example: "  stornad admin " + string(change) + " 12D3KooW…",
	}
	command.Flags().StringVar(&options.KeyFile, "admin-key", "", "the admin's key `file` (default: HOME/admin.key)")
	if change == node.Handover {
		command.Flags().BoolVar(&options.Force, "force", false, "hand over although most time nodes still answer, which can fork the ledger")
	}
	return a.command(command, func(ctx context.Context, args []string) error {
		home, err := a.home()
		if err != nil {
			return err
		}
		head, err := home.ChangeRoster(ctx, change, args[0], options)
		if err != nil {
			return err
		}
		return a.showHead(home.Network.Genesis, head)
	})
}
