package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/logs"
	"github.com/storna/storna/node"
)

func (a *app) runCommand() *cobra.Command {
	var options node.RunOptions
	command := &cobra.Command{
		Use:   "run",
		Short: "Run a time node, a storage node or a mirror",
		Long: `Runs a node until it is interrupted. A time node seals the ledger, a storage node
stores and proves chunks, and a mirror keeps the whole ledger for audits.

Every flag but --alone and --network is also a key of HOME/config.toml, with _ for -.
Give --listen, --announce and --owners once for each value.`,
		Example: `  stornad run --role storage --capacity 500GB --http 4738
  stornad run --role time --announce /dns4/time.example.org/tcp/4737`,
	}
	var source string
	command.Flags().StringVar(&source, "network", "",
		"if there is no home yet, make one for this network's `file` or https URL")
	applyFlags := settingFlags(command)
	command.Flags().BoolVar(&options.Alone, "alone", false,
		"let a time node sign although no known peer answers; never on a restored backup")
	return a.command(command, func(ctx context.Context, _ []string) error {
		home, err := a.homeOrJoin(ctx, source)
		if err != nil {
			return err
		}
		config, err := home.Config()
		if err != nil {
			return err
		}
		if err := applyFlags(&config); err != nil {
			return err
		}
		options.Log = logs.New(config.LogJSON || a.json, config.LogLevel)
		a.orderly.Store(true)
		running, err := home.Start(ctx, config, options)
		if err != nil {
			return err
		}
		if a.json {
			if err := emit(a, running.Status(), nil); err != nil {
				options.Log.Warn("cannot print the status", "error", err)
			}
		}
		if err := running.Wait(); err != nil {
			return err
		}
		options.Log.Info("stopped")
		return nil
	})
}

// homeOrJoin opens the home. If there is none and source names a network, it makes one for that.
func (a *app) homeOrJoin(ctx context.Context, source string) (*node.Home, error) {
	dir, err := a.dir()
	if err != nil {
		return nil, err
	}
	home, err := node.Open(dir)
	if errors.Is(err, node.ErrNoHome) && source != "" {
		return join(ctx, dir, source, nil, node.Config{})
	}
	return home, err
}
