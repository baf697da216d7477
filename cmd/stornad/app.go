package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"text/tabwriter"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/suggest"
	"github.com/storna/storna/internal/plumbing/text"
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
	printed  bool        // the result has been
	orderly  atomic.Bool // see inOrder

	mu  sync.Mutex // guards bar
	bar *progressbar.ProgressBar
}

// command completes a command whose Use names its arguments: NAME is required, [NAME] optional, and [NAME...] any number.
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

// asVisitor runs use with a client that has no key. It remembers heads and peers only if there is a home for its network.
func (a *app) asVisitor(ctx context.Context, source string, use func(*client.Client) error) (err error) {
	config := a.clientConfig()
	if config.Network, err = a.network(ctx, source); err != nil {
		return err
	}
	if home, err := a.home(); err == nil && home.Network.Genesis.ID() == config.Network.Genesis.ID() {
		config.Dir = home.Dir
	}
	c, err := client.New(config)
	if err != nil {
		return err
	}
	defer c.Close()
	return use(c)
}

// emit prints a command's result: value with --json, and otherwise what human writes.
func emit[T any](a *app, value T, human func(p printer)) error {
	a.endProgress()
	if a.printed = true; a.json {
		_, err := os.Stdout.Write(text.EncodeJSON(value))
		return err
	}
	columns := newColumns(os.Stdout)
	human(printer{columns})
	return columns.Flush()
}

func newColumns(out io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(out, 0, 0, 2, ' ', 0) }

// A printer writes lines in which tabs separate columns. No argument can break out of its place.
type printer struct{ out io.Writer }

func (p printer) line(format string, args ...any) {
	for i, arg := range args {
		if s, ok := arg.(string); ok {
			args[i] = text.Safe(s)
		}
	}
	fmt.Fprintf(p.out, format+"\n", args...)
}

// note tells the user something on the side.
func (a *app) note(message string) {
	a.endProgress()
	fmt.Fprintln(os.Stderr, text.Safe(message))
}

func isTerminal(file *os.File) bool {
	return term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

func useColour() bool { return isTerminal(os.Stdout) && os.Getenv("NO_COLOR") == "" }

var drawsBars = sync.OnceValue(func() bool { return isTerminal(os.Stderr) })

func (a *app) progress(done, total uint64) {
	if !drawsBars() {
		return
	}
	a.mu.Lock()
	if a.bar == nil {
		size := int64(total)
		if total == 0 {
			size = -1
		}
		a.bar = progressbar.NewOptions64(size, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionShowBytes(true), progressbar.OptionShowCount(),
			progressbar.OptionSetWidth(24), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	}
	_ = a.bar.Set64(int64(done)) // a bar that cannot be drawn is no reason to stop
	a.mu.Unlock()
	if total > 0 && done >= total {
		a.endProgress()
	}
}

func (a *app) endProgress() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.bar != nil {
		_ = a.bar.Finish()
		a.bar = nil
	}
}
