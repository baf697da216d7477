// Command stornad stores data on a peer-to-peer network and proves that it stayed there.
//
// This package has only flags and printing. Each command is in the file of its name, and root lists them all.
// app.go opens the home and its client for them, and print.go writes their results.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	_ "golang.org/x/crypto/x509roots/fallback" // for https in an image with no system roots

	"github.com/storna/storna/client"
	"github.com/storna/storna/cmd/internal/repeats"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/logs"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/version"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/testnet"
)

// The exit codes are a contract with scripts.
const (
	exitDone       = 0
	exitFailed     = 1 // the check ran and failed, the evidence is invalid, or data is lost for good
	exitInput      = 2 // wrong usage, config or input
	exitUnfinished = 3 // nothing is lost, and it can be run again
	exitIncomplete = 4 // --keep-going finished, with paths left out
)

// errReported is a failed check whose report has been printed.
var errReported = errors.New("the check failed")

func main() { os.Exit(run()) }

func run() int {
	cobra.EnableCommandSorting = false
	logs.QuietLibraries()
	a := &app{}
	ctx := a.untilSignal()
	command, err := a.root().ExecuteContextC(ctx)
	a.endProgress()
	if err == nil {
		return exitDone
	}
	code := exitCode(err)
	badUsage := !a.started && !errors.Is(err, fault.ErrInput)
	interrupted := ctx.Err() != nil && !a.printed && !errors.Is(err, client.ErrPending)
	switch {
	case badUsage:
		err, code = usageError(command, err), exitInput
	case interrupted:
		err, code = errInterrupted, exitUnfinished
	case isBeyondReading(err) && command.Name() != "watch":
		err = fmt.Errorf("%w; `stornad rm` removes it, and the name can then be used again", err)
	case command.Name() == "run":
		err = a.explainSandbox(err)
	}
	if !errors.Is(err, errReported) {
		a.printError(err, code)
	}
	return code
}

func exitCode(err error) int {
	switch {
	case errors.Is(err, client.ErrLost), errors.Is(err, client.ErrUnproven):
		return exitFailed
	case errors.Is(err, client.ErrIncomplete):
		return exitIncomplete
	case isBeyondReading(err):
		return exitFailed
	case errors.Is(err, fault.ErrInput), errors.Is(err, codec.ErrNewer):
		return exitInput
	case errors.Is(err, errReported), errors.Is(err, testnet.ErrDemoFailed), errors.As(err, new(ledger.Rule)):
		return exitFailed
	}
	return exitUnfinished
}

// isBeyondReading reports a volume that no upgrade will open.
func isBeyondReading(err error) bool {
	return errors.Is(err, client.ErrUnreadable) && !errors.Is(err, codec.ErrNewer)
}

// usageError puts one of cobra's complaints on one line, with where to look.
func usageError(command *cobra.Command, err error) error {
	return fmt.Errorf("%s; see `%s --help`", strings.Join(strings.Fields(err.Error()), " "), command.CommandPath())
}

// errorJSON is what --json prints for a command that failed before it had a result.
type errorJSON struct {
	Verdict string       `json:"verdict,omitempty"`
	Error   string       `json:"error"`
	Rule    string       `json:"rule,omitempty"`
	Exit    int          `json:"exit"`
	Paths   []failedPath `json:"paths,omitempty"`
	// Pending says that an update may still take effect.
	Pending bool `json:"pending,omitempty"`
}

func (a *app) printError(err error, code int) {
	message := strings.ReplaceAll(err.Error(), "\n", "; ")
	paths := failedPaths(err)
	if len(paths) > client.MaxNamedPaths && !a.printed && !a.json {
		for _, failed := range paths {
			a.note(failed.Path + ": " + failed.Reason)
		}
	}
	fmt.Fprintln(os.Stderr, "stornad:", text.Safe(message))
	if a.printed || !a.json {
		return
	}
	failure := errorJSON{Error: message, Exit: code, Paths: paths, Pending: errors.Is(err, client.ErrPending)}
	if rule, broken := errors.AsType[ledger.Rule](err); broken && code == exitFailed {
		failure.Verdict = "fail"
		failure.Rule = string(rule)
	}
	_, _ = os.Stdout.Write(text.EncodeJSON(failure))
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "stornad",
		Short: "Store data on a peer-to-peer network, and prove that it stayed there",
		Long: `stornad stores data on strangers' machines and proves, for every slot of a few
minutes, that it was still there. Anyone with a receipt can check months of
storage from a small sample.

Exit codes: 0 done or passed; 1 a check failed, or data is lost; 2 wrong usage or
input; 3 could not finish, run it again; 4 --keep-going left paths out.`,
		Example:       "  stornad demo",
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	flags := root.PersistentFlags()
	flags.StringVar(&a.homeDir, "home", "",
		"`folder` of keys, config and data (default: $STORNAD_HOME, or your data folder)")
	flags.BoolVar(&a.json, "json", false, "print one JSON value on standard output")
	addGroup(root, "Getting started:", a.demoCommand(), a.initCommand(), a.testnetCommand())
	addGroup(root, "For owners:",
		a.putCommand(), a.getCommand(), a.mountCommand(), a.lsCommand(),
		a.snapshotsCommand(), a.diffCommand(), a.forgetCommand(), a.checkCommand(),
		a.extendCommand(), a.rmCommand(), a.repairCommand(), a.watchCommand(), a.keeperCommand(), a.lockCommand(),
		a.receiptCommand(), a.shareCommand(), a.auditorCommand(), a.keyCommand())
	addGroup(root, "For auditors:", a.auditCommand(), a.verifyCommand(), a.ledgerCommand(), a.soloCommand())
	addGroup(root, "For operators:",
		a.runCommand(), a.statusCommand(), a.peersCommand(), a.fsckCommand(), a.adminCommand(), a.benchCommand())
	root.AddCommand(a.versionCommand(), a.completionCommand(), a.manCommand())
	repeats.Refuse(root)
	return root
}

// addGroup adds commands that the help lists under one title.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, command := range commands {
		command.GroupID = title
		root.AddCommand(command)
	}
}
