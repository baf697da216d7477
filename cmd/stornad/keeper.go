package main

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

func (a *app) keeperCommand() *cobra.Command {
	return parent(&cobra.Command{Use: "keeper", Short: "Have a node repair and renew a volume while you are away"},
		a.keeperAddCommand(), a.keeperRemoveCommand(), a.keeperLsCommand())
}

// parsePeer reads a peer ID, or an address that ends in one.
func parsePeer(value string) (peer ledger.Identity, err error) {
	err = peer.UnmarshalText([]byte(path.Base(value)))
	return peer, fault.Input(err)
}

func (a *app) keeperAddCommand() *cobra.Command {
	var options client.MandateOptions
	command := &cobra.Command{
		Use:   "add VOLUME PEER",
		Short: "Give a keeper a mandate for a volume, or a new one",
		Long: `PEER is the peer ID of a node that runs with --role mirror --keeper. It finds the
mandate on the ledger. It then rebuilds damaged chunks, moves the share of a node
that is gone or leaving, and renews the term. It cannot read, change or delete
anything.`,
		Example: "  stornad keeper add photos 12D3KooW… --for 5y",
	}
	termFlag(command, &options.For, "for", "how long it looks after the volume, and keeps it stored (default: 10y)")
	durationFlag(command, &options.Grace, "grace",
		"how long a node may be down before its share is moved (default: 24 slots)")
	return a.command(command, func(ctx context.Context, args []string) error {
		peer, err := parsePeer(args[1])
		if err != nil {
			return err
		}
		return a.asOwner(func(c *client.Client) error {
			info, err := c.AddKeeper(ctx, args[0], peer, options)
			if err != nil {
				return err
			}
			return emit(a, info, func(p printer) { printKeeperAdded(p, info, peer) })
		})
	})
}

func printKeeperAdded(p printer, info *client.VolumeInfo, peer ledger.Identity) {
	for _, keeper := range info.Keepers {
		if keeper.Peer != peer {
			continue
		}
		p.line("Keeper %s looks after \"%s\" until %s, and cannot read or delete it.",
			peer.Short(), info.Name, units.Date(keeper.Ends))
		p.line("It renews the term, mends damage, and moves the share of a node that has missed %s in a row.",
			units.Count(keeper.GraceSlots, "slot"))
	}
	if spare := info.Nodes - info.Needed; spare < 2 {
		p.line("With %s, one bad sector during a node's loss can be beyond repair. "+
			"For years alone, store it with --parity 2.", units.Count(spare, "spare node"))
	}
}

func (a *app) keeperRemoveCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "remove VOLUME PEER",
		Short:   "Dismiss a volume's keeper",
		Example: "  stornad keeper remove photos 12D3KooW…",
	}
	return a.command(command, func(ctx context.Context, args []string) error {
		peer, err := parsePeer(args[1])
		if err != nil {
			return err
		}
		return a.asOwner(func(c *client.Client) error {
			info, err := c.RemoveKeeper(ctx, args[0], peer)
			if err != nil {
				return err
			}
			return emit(a, info, func(p printer) {
				p.line("Dismissed keeper %s. \"%s\" is stored until %s.", peer.Short(), info.Name, units.Date(info.Ends))
				printUnattended(p, info)
			})
		})
	})
}

type mandateJSON struct {
	Volume string `json:"volume"`
	client.KeeperInfo
}

func (a *app) keeperLsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "ls [VOLUME]",
		Short:   "List your volumes' keepers, and what each says it has done",
		Example: "  stornad keeper ls",
	}
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.asOwner(func(c *client.Client) error {
			volumes, err := c.List(ctx)
			if err != nil {
				return err
			}
			volumes = withoutRemoved(volumes)
			if len(args) > 0 {
				volumes = slices.DeleteFunc(volumes, func(v client.VolumeInfo) bool { return v.Name != args[0] })
				if len(volumes) == 0 {
					return fault.Inputf("there is no volume %q; `stornad ls` lists yours", args[0])
				}
			}
			mandates := []mandateJSON{}
			for _, v := range volumes {
				for _, keeper := range v.Keepers {
					mandates = append(mandates, mandateJSON{v.Name, keeper})
				}
			}
			return emit(a, mandates, func(p printer) { printMandates(p, mandates) })
		})
	})
}

func printMandates(p printer, mandates []mandateJSON) {
	if len(mandates) == 0 {
		p.line("There is no keeper. Name one with `stornad keeper add VOLUME PEER`.")
		return
	}
	p.line("VOLUME\tKEEPER\tUNTIL\tGRACE\tDONE")
	for _, m := range mandates {
		p.line("%s\t%s\t%s\t%s\t%s",
			m.Volume, m.Peer, units.Date(m.Ends), units.Count(m.GraceSlots, "slot"), describeUpkeep(m.Upkeep))
	}
}

func describeUpkeep(u *client.Upkeep) string {
	if u == nil {
		return "it does not answer"
	}
	var done []string
	if u.Rebuilt > 0 {
		done = append(done, units.Count(u.Rebuilt, "chunk")+" rebuilt")
	}
	if u.Moved > 0 {
		done = append(done, units.Count(u.Moved, "share")+" moved")
	}
	if u.Renewed > 0 {
		done = append(done, units.Count(u.Renewed, "renewal"))
	}
	if !u.Repaired.IsZero() {
		done = append(done, "the last repair at "+units.Date(u.Repaired))
	}
	return cmp.Or(strings.Join(done, ", "), "no repair so far")
}

// describeCustody returns a sentence for a volume's lock, and one for each keeper.
func describeCustody(v *client.VolumeInfo) (sentences []string) {
	if v.LockSlot > 0 {
		sentences = append(sentences, fmt.Sprintf("\"%s\" is locked until %s.", v.Name, units.Date(v.LockedUntil)))
	}
	for _, keeper := range v.Keepers {
		sentences = append(sentences, fmt.Sprintf("\"%s\" is kept by %s until %s: %s.",
			v.Name, keeper.Peer.Short(), units.Date(keeper.Ends), describeUpkeep(keeper.Upkeep)))
	}
	return sentences
}

func printUnattended(p printer, v *client.VolumeInfo) {
	switch {
	case len(v.Keepers) > 0:
	case v.Scheme == client.Public && v.Index == client.Ranges:
		p.line("It has no keeper, so nothing looks after it unless `stornad watch` runs; see `stornad keeper add`.")
	default:
		p.line("Nothing looks after it unless `stornad watch` runs.")
	}
}
