package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/suggest"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
)

// An app is one run of the command line.
type app struct {
	homeDir  string
	json     bool
	gateway  string
	rates    p2p.Rates
	patience time.Duration
	started  bool        // the arguments were accepted
	printed  bool        // the result has been printed
	orderly  atomic.Bool // see inOrder

	mu  sync.Mutex // guards bar
	bar *progressbar.ProgressBar
}

// command completes a command whose Use names its arguments:
// NAME is required, [NAME] optional, and [NAME...] any number.
func (a *app) command(command *cobra.Command, run func(ctx context.Context, args []string) error) *cobra.Command {
	names := strings.Fields(command.Use)[1:]
	required := len(names) - strings.Count(command.Use, "[")
	command.Args = func(_ *cobra.Command, args []string) error {
		if len(args) < required {
			return fmt.Errorf("%s is missing", names[len(args)])
		}
		if len(args) > len(names) && !strings.HasSuffix(command.Use, "...]") {
			return fmt.Errorf("%q is one argument too many", args[len(names)])
		}
		return nil
	}
	command.RunE = func(command *cobra.Command, args []string) error {
		a.started = true
		return run(command.Context(), args)
	}
	return command
}

// parent completes a command that only holds others.
func parent(command *cobra.Command, children ...*cobra.Command) *cobra.Command {
	var names []string
	for _, child := range children {
		names = append(names, child.Name())
	}
	command.AddCommand(children...)
	command.Example = children[0].Example
	command.RunE = func(_ *cobra.Command, args []string) error {
		if len(args) == 0 {
			return fmt.Errorf("it needs one of %s", strings.Join(names, ", "))
		}
		if near := suggest.Nearest(args[0], names); near != "" {
			return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near)
		}
		return fmt.Errorf("%q is not one of %s", args[0], strings.Join(names, ", "))
	}
	return command
}

func (a *app) dir() (string, error) {
	if a.homeDir != "" {
		return a.homeDir, nil
	}
	return node.DefaultDir()
}

func (a *app) home() (*node.Home, error) {
	dir, err := a.dir()
	if err != nil {
		return nil, err
	}
	return node.Open(dir)
}

// network returns the network that --network names, or else the home's.
func (a *app) network(ctx context.Context, source string) (*p2p.Network, error) {
	if source != "" {
		return node.FetchNetwork(ctx, source)
	}
	home, err := a.home()
	if errors.Is(err, node.ErrNoHome) {
		return nil, fault.Inputf("there is no home here to say which network is meant; pass --network FILE")
	}
	if err != nil {
		return nil, err
	}
	return home.Network, nil
}

func (a *app) clientConfig() client.Config {
	budgetHeap()
	return client.Config{Gateway: a.gateway, Rates: a.rates, Patience: a.patience, Notify: a.note, Progress: a.progress}
}

// asOwner runs use with the home's client.
func (a *app) asOwner(use func(*client.Client) error) error {
	home, err := a.home()
	if err != nil {
		return err
	}
	c, err := home.Client(a.clientConfig())
	if err != nil {
		return err
	}
	defer c.Close()
	return use(c)
}

// asVisitor runs use with a client that has no key.
// It remembers heads and peers only if there is a home for its network.
func (a *app) asVisitor(ctx context.Context, source string, use func(*client.Client) error) error {
	config := a.clientConfig()
	network, err := a.network(ctx, source)
	if err != nil {
		return err
	}
	config.Network = network
	home, err := a.home()
	if err == nil && home.Network.Genesis.ID() == network.Genesis.ID() {
		config.Dir = home.Dir
	}
	c, err := client.New(config)
	if err != nil {
		return err
	}
	defer c.Close()
	return use(c)
}
