package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
)

type putFlags struct {
	name        string
	fromCommand bool
	options     client.PutOptions
}

func (a *app) putCommand() *cobra.Command {
	f := putFlags{options: client.PutOptions{Term: client.DefaultTerm}}
	command := &cobra.Command{
		Use:   "put PATH",
		Short: "Store a file or folder as a volume, or update that volume",
		Long: `Encrypts and codes PATH, spreads it over storage nodes, and returns once they hold
it durably and the ledger has admitted it. An update, or a rerun of a put that
was cut off, sends only what is missing or damaged.

Every put that changes something makes a snapshot, and forgets those that the
volume's policy no longer keeps. At first that keeps all of the last 7 days, the
last 10, 30 daily and 12 monthly ones. The --keep rules replace it, for later
puts too; --keep-last 1 keeps no history. No policy drops the newest complete
snapshot. Exclusions count only for the put that they are passed to.

PATH may be - for standard input. A pipe does not show whether its writer
failed, so prefer --stdin-from-command.

--scheme delegated tags far faster, and keeps audits to you and the auditors you
name. --index segmented keeps the ledger's list small however much is edited.`,
		Example: `  stornad put ~/photos --name photos --for 1y
  stornad put ~/code -e node_modules -e '*.o' --keep-daily 7 --keep-monthly 24
  stornad put --name shop-db --stdin-from-command -- pg_dump shop`,
	}
	f.add(command)
	exclusions := excludeFlags(command)
	policy := keepFlags(command)
	a.transferFlags(command)
	a.command(command, func(ctx context.Context, args []string) error {
		if err := f.checkLayout(command); err != nil {
			return err
		}
		keep, err := policy()
		if err != nil {
			return err
		}
		f.options.Keep = keep
		f.options.Exclude = exclusions()
		return a.put(ctx, &f, command.Flags().Changed("name"), args)
	})
	onePath := command.Args
	command.Args = func(command *cobra.Command, args []string) error {
		if !f.fromCommand {
			return onePath(command, args)
		}
		if len(args) == 0 || command.ArgsLenAtDash() != 0 {
			return errors.New("--stdin-from-command takes no PATH, and a command after --")
		}
		return nil
	}
	return command
}

func (f *putFlags) add(command *cobra.Command) {
	options := &f.options
	flags := command.Flags()
	flags.StringVar(&f.name, "name", "", "the volume's name (default: PATH's last part)")
	termFlag(command, &options.Term, "for", "how long from now to store it")
	flags.IntVar(&options.Layout.Data, "data", 0, "data chunks per stripe (default: by the number of nodes)")
	flags.IntVar(&options.Layout.Parity, "parity", 0, "parity chunks per stripe: that many nodes can be lost")
	flags.BoolVar(&options.ShareNodes, "share-nodes", false, "allow fewer storage nodes than --data plus --parity")
	flags.BoolVar(&options.NoWait, "no-wait", false, "do not wait for the slot that admits it")
	flags.BoolVar(&options.Force, "force", false, "overwrite changes that another home has made")
	flags.BoolVar(&options.Rewrite, "rewrite", false, "upload everything anew, reusing no chunk; the history is kept")
	flags.StringVar((*string)(&options.Scheme), "scheme", "", "public or delegated (default: the volume's own, or public)")
	flags.StringVar((*string)(&options.Index), "index", "", "ranges or segmented (default: the volume's own, or ranges)")
	flags.BoolVar(&options.KeepGoing, "keep-going", false,
		"store what can be read, and list the rest; exit code 4 if there is any")
	flags.BoolVar(&f.fromCommand, "stdin-from-command", false,
		"store the output of the command after --, and nothing if it fails")
	flags.BoolVarP(&options.DryRun, "dry-run", "n", false, "say what would change, and store nothing")
	flags.BoolVar(&options.Reread, "reread", false, "read every file, even if it looks unchanged")
	flags.Func("compression", "the `mode`: auto, off or max (default: auto)", f.setCompression)
}

func (f *putFlags) setCompression(value string) error {
	mode := client.Compression(strings.ToLower(value))
	switch mode {
	case client.CompressionAuto, client.CompressionOff, client.CompressionMax:
		f.options.Compression = mode
		return nil
	}
	return errors.New("it is not one of auto, off, max")
}

func (f *putFlags) checkLayout(command *cobra.Command) error {
	hasData, hasParity := command.Flags().Changed("data"), command.Flags().Changed("parity")
	if hasData != hasParity || (hasData && f.options.Layout.Data < 1) {
		return fault.Inputf("pass both --data, at least 1, and --parity, as in --data 4 --parity 2")
	}
	return nil
}

// put stores a path, standard input, or the output of the command in args. hasName says that --name was passed.
func (a *app) put(ctx context.Context, f *putFlags, hasName bool, args []string) error {
	isStream := f.fromCommand || args[0] == "-"
	if isStream && f.options.Exclude != nil {
		return fault.Inputf("a stream has no paths to leave out; drop the --exclude flags and --one-file-system")
	}
	var stream io.Reader = os.Stdin
	if f.fromCommand {
		output, err := newProducer(ctx, args)
		if err != nil {
			return err
		}
		defer output.stop()
		stream = output
	}
	name := f.name
	if !hasName {
		if isStream {
			return fault.Inputf("standard input has no name; pass --name")
		}
		absolute, _ := filepath.Abs(args[0]) // without it the name is empty, which put refuses
		name = filepath.Base(absolute)
	}
	return a.asOwner(func(c *client.Client) (err error) {
		var result putResult
		if isStream {
			result.PutResult, err = c.PutReader(ctx, name, stream, f.options)
		} else {
			result.PutResult, err = c.Put(ctx, name, args[0], f.options)
		}
		if result.PutResult == nil {
			return err
		}
		result.LeftOut = failedPaths(err)
		return cmp.Or(emit(a, result, result.print), err)
	})
}

type putResult struct {
	*client.PutResult
	LeftOut []failedPath `json:"left_out"`
}

func (r putResult) print(p printer) {
	if r.DryRun {
		r.printDryRun(p)
		return
	}
	verb := "Stored"
	switch {
	case r.State == client.Pending:
		verb = "Queued for the next slot:"
	case !r.Changed:
		verb = "Unchanged:"
	}
	p.line("%s \"%s\", %s, until %s. Uploaded %s.",
		verb, r.Name, units.Size(r.Bytes), units.Date(r.Ends), units.Size(r.Uploaded))
	r.printChanges(p)
	if r.Converted {
		p.line("Converted to the format with history. " +
			"Its old contents became its first snapshot, and its shares and receipts go on working.")
	}
	r.printSnapshot(p)
	r.printMargin(p)
	if r.DamagedSnapshots > 0 {
		p.line("Some files are lost from %s; `stornad check` names them.", units.Count(r.DamagedSnapshots, "snapshot"))
	}
	if r.Scheme == client.Delegated {
		p.line("Delegated: its answers are recorded, not proven. " +
			"`stornad audit` verifies them, as can whoever you `stornad auditor grant` a key.")
	}
	if r.Index == client.Segmented {
		p.line("Segmented: the ledger lists only its segments.")
	}
	if r.LockSlot > 0 {
		p.line("It is locked until %s, so pruning waits.", units.Date(r.LockedUntil))
	}
	printUnattended(p, &r.VolumeInfo)
	printLeftOut(p, r.LeftOut)
}

func (r putResult) printSnapshot(p printer) {
	made := "Made snapshot"
	switch {
	case !r.Changed:
		made = "The newest snapshot is still"
	case len(r.LeftOut) > 0:
		made = "Made the partial snapshot"
	}
	forgot := ""
	if r.Forgotten > 0 {
		forgot = fmt.Sprintf(", and forgot %d", r.Forgotten)
	}
	p.line("%s %s. It keeps %s%s.", made, r.Snapshot, units.Count(r.Snapshots, "snapshot"), forgot)
}

func (r putResult) printMargin(p printer) {
	survives := "it survives losing " + units.Count(r.Survives, "node")
	if r.Survives == 0 {
		survives = "it survives 0 lost nodes, so keep another copy"
	}
	p.line("Coded %d+%d on %s: %s.", r.Data, r.Parity, units.Count(len(r.Deals), "storage node"), survives)
	for _, node := range r.Behind {
		p.line("Storage node %s missed this put, and the margin above allows for that. "+
			"The next put, repair or watch catches it up.", node.Short())
	}
}

func (r putResult) printChanges(p printer) {
	if c := r.Changes; c != nil && r.Changed {
		p.line("Files: %d added, %d changed, %d removed.", c.Added, c.Changed, c.Removed)
	}
}

func (r putResult) printDryRun(p printer) {
	if r.Changed {
		p.line("Would make a snapshot of \"%s\", %s, and upload about %s.", r.Name, units.Size(r.Bytes), units.Size(r.Uploaded))
	} else {
		p.line("Unchanged: \"%s\", %s.", r.Name, units.Size(r.Bytes))
	}
	r.printChanges(p)
	if r.Converted {
		p.line("Would convert it to the format with history.")
	}
	if r.Forgotten > 0 {
		p.line("Would forget %s.", units.Count(r.Forgotten, "snapshot"))
	}
	printLeftOut(p, r.LeftOut)
	p.line("This was a dry run, so nothing was stored.")
}
