// Command stornad-s3 lets any S3 client store its data in an owner's volumes.
//
// The gateway itself is in internal/s3. serve.go runs it, and the other commands reach it through control.go.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/cmd/internal/repeats"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/logs"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/version"
)

// The exit codes are stornad's.
const (
	exitLost       = 1
	exitInput      = 2
	exitUnfinished = 3
)

// An app is one run of the command line.
type app struct {
	homeDir string
	json    bool
	started bool // the arguments were accepted
}

func main() { os.Exit(run()) }

func run() int {
	logs.QuietLibraries()
	ending := []os.Signal{os.Interrupt, syscall.SIGTERM, syscall.SIGQUIT}
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		ending = append(ending, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), ending...)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	a := &app{}
	command, err := a.root().ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	code := exitCode(err)
	if !a.started {
		complaint := strings.Join(strings.Fields(err.Error()), " ")
		err = fmt.Errorf("%s; see `%s --help`", complaint, command.CommandPath())
		code = exitInput
	}
	a.printError(err, code)
	return code
}

func exitCode(err error) int {
	switch {
	case errors.Is(err, client.ErrLost):
		return exitLost
	case errors.Is(err, fault.ErrInput), errors.Is(err, codec.ErrNewer):
		return exitInput
	}
	return exitUnfinished
}

type errorJSON struct {
	Error string `json:"error"`
	Exit  int    `json:"exit"`
}

func (a *app) printError(err error, code int) {
	message := strings.ReplaceAll(err.Error(), "\n", "; ")
	fmt.Fprintln(os.Stderr, "stornad-s3:", text.Safe(message))
	if a.json {
		_, _ = os.Stdout.Write(text.EncodeJSON(errorJSON{Error: message, Exit: code}))
	}
}

func (a *app) root() *cobra.Command {
	root := a.serveCommand()
	root.Version = version.String()
	root.SilenceErrors = true
	root.SilenceUsage = true
	root.CompletionOptions.DisableDefaultCmd = true
	flags := root.PersistentFlags()
	flags.StringVar(&a.homeDir, "home", "", "the owner's `folder` (default: $STORNAD_HOME, or your data folder)")
	flags.BoolVar(&a.json, "json", false, "print JSON")
	root.AddCommand(a.statusCommand(), a.flushCommand(), a.setupCommand())
	repeats.Refuse(root)
	return root
}

// command completes one that takes no arguments and works in the home.
func (a *app) command(command *cobra.Command, run func(context.Context, home) error) *cobra.Command {
	command.Args = cobra.NoArgs
	command.RunE = func(command *cobra.Command, _ []string) error {
		a.started = true
		h, err := openHome(a.homeDir)
		if err != nil {
			return err
		}
		return run(command.Context(), h)
	}
	return command
}

func (a *app) logger() *slog.Logger { return logs.New(a.json, slog.LevelInfo) }

// emit prints a command's result: value with --json, and otherwise what human writes.
func emit[T any](a *app, value T, human func(io.Writer)) {
	if a.json {
		_, _ = os.Stdout.Write(text.EncodeJSON(value))
	} else {
		human(os.Stdout)
	}
}
