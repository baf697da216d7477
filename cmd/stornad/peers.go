package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/p2p"
)

func (a *app) peersCommand() *cobra.Command {
	var source string
	command := &cobra.Command{
		Use:     "peers",
		Short:   "List the running node's peers, or else the nodes that a search finds",
		Example: "  stornad peers\n  stornad peers --network network.json",
	}
	networkFlag(command, &source)
	return a.command(command, func(ctx context.Context, _ []string) error {
		peers, err := a.findPeers(ctx, source)
		if err != nil {
			return err
		}
		return emit(a, peers, func(p printer) {
			p.line("PEER\tROLE\tLATENCY\tADDRESS")
			for _, peer := range peers {
				latency := "-"
				if peer.LatencyMS > 0 {
					latency = fmt.Sprintf("%.1fms", peer.LatencyMS)
				}
				p.line("%s\t%s\t%s\t%s", peer.ID, peer.Role, latency, peer.Address)
			}
		})
	})
}

func (a *app) findPeers(ctx context.Context, source string) (peers []p2p.Peer, err error) {
	if home, err := a.home(); err == nil && source == "" {
		if _, running := home.Process(); running {
			status, err := home.Status(ctx)
			if err != nil {
				return nil, err
			}
			return status.Peers, nil
		}
	}
	err = a.asVisitor(ctx, source, func(c *client.Client) error {
		peers, err = c.Peers(ctx)
		return err
	})
	return peers, err
}
