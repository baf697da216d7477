package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
)

type initResult struct {
	Home        string              `json:"home"`
	Network     string              `json:"network"`
	NetworkID   ledger.CID          `json:"network_id"`
	NetworkFile string              `json:"network_file"`
	Peer        ledger.Identity     `json:"peer"`
	Owner       ledger.Identity     `json:"owner"`
	Volumes     []client.VolumeInfo `json:"volumes,omitempty"`
}

func (a *app) initCommand() *cobra.Command {
	var source, name, keyFile string
	period := ledger.DefaultPeriod
	command := &cobra.Command{
		Use:   "init",
		Short: "Make a home and keys, to join a network or to found one",
		Example: `  stornad init --network network.json
  stornad init --network network.json --key stornad.key
  stornad init --new-network archive --announce /dns4/time.example.org/tcp/4737`,
	}
	command.Flags().StringVar(&source, "network", "", "the network's `file` or https URL")
	command.Flags().StringVar(&keyFile, "key", "", "restore the owner from an exported key `file`")
	command.Flags().StringVar(&name, "new-network", "", "found a network with this `name`, as its admin and first time node")
	durationFlag(command, &period, "period", "length of a new network's slots")
	published := output{mode: 0o644}
	command.Flags().StringVarP(&published.path, "output", "o", "", "also write the network's `file` here, to give to others")
	applyFlags := settingFlags(command, "listen", "announce")
	return a.command(command, func(ctx context.Context, _ []string) error {
		founding := command.Flags().Changed("new-network")
		joining := source != ""
		if founding == joining || (joining && command.Flags().Changed("period")) {
			return fault.Inputf("pass either --network FILE to join a network, or --new-network NAME [--period D] to found one")
		}
		var config node.Config
		if err := applyFlags(&config); err != nil {
			return err
		}
		var secret *client.Secret
		if keyFile != "" {
			loaded, err := node.Load(keyFile, client.ParseSecret)
			if err != nil {
				return err
			}
			secret = &loaded
		}
		dir, err := a.dir()
		if err != nil {
			return err
		}
		if err := published.checkExtra(); err != nil {
			return err
		}
		var home *node.Home
		if founding {
			home, err = node.Found(ctx, dir, name, period, secret, config)
		} else {
			home, err = join(ctx, dir, source, secret, config)
		}
		if err == nil && published.path != "" {
			err = published.write(home.Network.Encode())
		}
		if err != nil {
			return err
		}
		return a.reportHome(ctx, home, founding, secret != nil)
	})
}

func join(ctx context.Context, dir, source string, secret *client.Secret, config node.Config) (*node.Home, error) {
	network, err := node.FetchNetwork(ctx, source)
	if err != nil {
		return nil, err
	}
	setup, err := node.Prepare(dir, secret)
	if err != nil {
		return nil, err
	}
	return setup.Join(network, config)
}

func (a *app) reportHome(ctx context.Context, home *node.Home, founded, restored bool) error {
	g := home.Network.Genesis
	result := initResult{Home: home.Dir, Network: g.Name, NetworkID: g.ID(), NetworkFile: home.Path(node.NetworkFile)}
	secret, err := home.Secret()
	if err != nil {
		return err
	}
	result.Peer, err = home.ID()
	if err != nil {
		return err
	}
	result.Owner = secret.Owner()
	if restored && !founded {
		// The home is whole without this, so an unreachable network only earns a note.
		err := a.asOwner(func(c *client.Client) (err error) {
			result.Volumes, err = c.Recover(ctx)
			return err
		})
		if err != nil {
			a.note(fmt.Sprintf("your volumes are not listed yet (%v); `stornad ls` will find them", err))
		}
	}
	const backUp = "Back up the owner's key now, with `stornad key export -o FILE`. Without it your data cannot be recovered."
	if a.json && !restored {
		a.note(backUp)
	}
	return emit(a, result, func(p printer) {
		p.line("Made a home in %s for network \"%s\", with a slot every %s.", home.Dir, g.Name, units.Duration(g.Period()))
		p.line("  Network\t%s\n  Peer ID\t%s\n  Owner\t%s\n", result.NetworkID, result.Peer, result.Owner)
		switch {
		case founded:
			p.line("Start the ledger with `stornad run --role time`, then give %s to others.", result.NetworkFile)
			p.line("Back up %s: only it can replace lost time nodes.", home.Path(node.AdminKeyFile))
		case len(result.Volumes) > 0:
			p.line("Found %s on the ledger; `stornad ls` lists them.", units.Count(len(result.Volumes), "volume"))
		default:
			p.line("Store something with `stornad put PATH --name NAME`, or offer space with `stornad run --role storage`.")
		}
		if !restored {
			p.line(backUp)
		}
	})
}
