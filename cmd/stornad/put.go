package main

import (
	"context"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/fault"
	"github.com/storna/storna/internal/units"
)

func (a *app) putCommand() *cobra.Command {
	var name string
	options := client.PutOptions{Term: client.DefaultTerm}
	command := &cobra.Command{
		Use:   "put PATH",
		Short: "Store a file or folder as a volume, or update that volume",
		Long: `Encrypts and codes PATH, spreads it over storage nodes, and returns once they hold
it durably and the ledger has admitted it. An update, or a rerun of a put that
was cut off, sends only what is missing. PATH may be - for standard input.

--scheme delegated tags far faster, and keeps audits to you and the auditors you
name. --index segmented keeps the ledger's list small however much is edited.`,
		Example: `  stornad put ~/photos --name photos --for 1y
  pg_dump shop | stornad put - --name shop-db`,
	}
	flags := command.Flags()
	flags.StringVar(&name, "name", "", "the volume's name (default: PATH's last part)")
	durationFlag(command, &options.Term, "for", "how long from now to store it")
	flags.IntVar(&options.Layout.Data, "data", 0, "data chunks per stripe (default: by the number of nodes)")
	flags.IntVar(&options.Layout.Parity, "parity", 0, "parity chunks per stripe: that many nodes can be lost")
	flags.BoolVar(&options.ShareNodes, "share-nodes", false, "allow fewer storage nodes than --data plus --parity")
	flags.BoolVar(&options.NoWait, "no-wait", false, "do not wait for the slot that admits it")
	flags.BoolVar(&options.Force, "force", false, "overwrite changes that another home has made")
	flags.BoolVar(&options.Rewrite, "rewrite", false, "upload everything anew, reusing no chunk")
	flags.StringVar((*string)(&options.Scheme), "scheme", "", "public or delegated (default: the volume's own, or public)")
	flags.StringVar((*string)(&options.Index), "index", "", "ranges or segmented (default: the volume's own, or ranges)")
	return a.command(command, func(ctx context.Context, args []string) error {
		path := args[0]
		if flags.Changed("data") != flags.Changed("parity") || flags.Changed("data") && options.Layout.Data < 1 {
			return fault.Inputf("pass both --data, at least 1, and --parity, as in --data 4 --parity 2")
		}
		if !flags.Changed("name") {
			if path == "-" {
				return fault.Inputf("standard input has no name; pass --name")
			}
			absolute, _ := filepath.Abs(path) // without it the name is empty, which put refuses
			name = filepath.Base(absolute)
		}
		return a.asOwner(func(c *client.Client) (err error) {
			var result *client.PutResult
			if path == "-" {
				result, err = c.PutReader(ctx, name, os.Stdin, options)
			} else {
				result, err = c.Put(ctx, name, path, options)
			}
			if err != nil {
				return err
			}
			return emit(a, result, func(p printer) { printPut(p, result) })
		})
	})
}

func printPut(p printer, r *client.PutResult) {
	verb := "Stored"
	switch {
	case r.State == client.Pending:
		verb = "Queued for the next slot:"
	case !r.Changed:
		verb = "Unchanged:"
	}
	p.line("%s \"%s\", %s, until %s. Uploaded %s.", verb, r.Name, units.Size(r.Bytes), units.Date(r.Ends), units.Size(r.Uploaded))
	survives := "it survives losing " + units.Count(r.Survives, "node")
	if r.Survives == 0 {
		survives = "it survives 0 lost nodes, so keep another copy"
	}
	p.line("Coded %d+%d on %s: %s.", r.Data, r.Parity, units.Count(len(r.Deals), "storage node"), survives)
	if r.Scheme == client.Delegated {
		p.line("Delegated: its answers are recorded, not proven. `stornad audit` verifies them, as can whoever you `stornad auditor grant` a key.")
	}
	if r.Index == client.Segmented {
		p.line("Segmented: the ledger lists only its segments.")
	}
}
