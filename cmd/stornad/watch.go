package main

import (
	"context"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/logs"
)

func (a *app) watchCommand() *cobra.Command {
	var options client.WatchOptions
	var once bool
	command := &cobra.Command{
		Use:   "watch",
		Short: "Keep auditing, test-reading, repairing and renewing your volumes",
		Long: `Looks after every volume until it is interrupted, and logs what it finds and does.
It renews a term by the length that the last put asked for.`,
		Example: "  stornad watch\n  stornad watch --once",
	}
	durationFlag(command, &options.Every, "every", "time between rounds (default: 12 slots)")
	durationFlag(command, &options.Grace, "grace",
		"how long a node may be down before its share is moved (default: 24 slots)")
	command.Flags().BoolVar(&options.NoRenew, "no-renew", false, "let terms run out")
	command.Flags().BoolVar(&once, "once", false,
		"do one round, and exit with 0 only if every volume is in order or was mended")
	a.transferFlags(command)
	return a.command(command, func(ctx context.Context, _ []string) error {
		home, err := a.home()
		if err != nil {
			return err
		}
		options.Log = logs.New(a.json, slog.LevelInfo)
		notify := func(message string) { options.Log.Info(message) }
		c, err := home.Client(client.Config{Rates: a.rates, Patience: a.patience, Notify: notify})
		if err != nil {
			return err
		}
		defer c.Close()
		if once {
			err = c.Tend(ctx, options)
		} else {
			options.Log.Info("watching", "home", home.Dir)
			err = c.Watch(ctx, options)
		}
		if err != nil {
			return err
		}
		return emit(a, struct{}{}, func(printer) {})
	})
}
