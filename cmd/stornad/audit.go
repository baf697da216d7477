package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/cmd/internal/checking"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
	"github.com/storna/storna/node/report"
)

func (a *app) auditCommand() *cobra.Command {
	var f checkFlags
	var full bool
	save := output{mode: 0o644, kind: "stornad certificate "}
	command := &cobra.Command{
		Use:   "audit VOLUME|RECEIPT",
		Short: "Check that a volume could be restored all along, and can be now",
		Long: `Checks a volume's whole history from a random sample, trusting no peer. With a
receipt and --network it needs no home and no key.

It fails unless enough storage nodes to restore the volume proved the last slot,
and no gap without that was longer than --max-gap. A volume that has ended
fails; --to audits its past.

--quick takes kilobytes and no samples, and is exact if most time nodes are
honest. The samples hold even if they are not.

A delegated volume needs its owner's home, or --auditor-key. That file holds a
receipt too, and the audit starts where the key does.

--from and --to take a slot number, a date or time (2026-03-01, "2026-03-01 14:00",
RFC 3339), or how long ago (30d). A time is local unless it names its zone.`,
		Example: `  stornad audit photos --from 30d
  stornad audit photos --quick
  stornad audit photos.receipt --network network.json --save photos.cert
  stornad audit diary --auditor-key diary.auditor --network network.json`,
	}
	f.add(command, "slots to open per node", "check the time nodes' tallies, and open no sample")
	flags := command.Flags()
	flags.Func("from", "first `slot or date` to audit", func(value string) (err error) {
		f.options.From, err = parseBound(value, false, time.Now())
		return err
	})
	flags.Func("to", "last `slot or date` to audit", func(value string) (err error) {
		f.options.To, err = parseBound(value, true, time.Now())
		return err
	})
	flags.BoolVar(&full, "full", false, "open every slot")
	flags.StringVar(&save.path, "save", "", "also write a certificate `file`, which verify checks offline")
	flags.StringVar(&a.gateway, "gateway", "", "read the ledger through a node's HTTP API at this `URL`, not over libp2p")
	return a.command(command, func(ctx context.Context, args []string) error {
		if full {
			f.options.Samples = audit.AllSlots
		}
		f.options.Certify = save.path != "" || f.html.path != ""
		save.force = f.html.force
		if err := save.checkExtra(); err != nil {
			return err
		}
		if err := f.check(command); err != nil {
			return err
		}
		return a.runAudit(ctx, args[0], &f, &save)
	})
}

func (a *app) runAudit(ctx context.Context, subject string, f *checkFlags, save *output) error {
	r, cost, err := a.audit(ctx, subject, f)
	if err != nil {
		lacksOnlyCertificate := r != nil && ctx.Err() == nil && !errors.As(err, new(ledger.Rule))
		if !lacksOnlyCertificate || save.path != "" {
			return err
		}
		// The verdict stands, since another audit would be a second draw.
		a.note(fmt.Sprintf("warning: the page carries no certificate: %v", err))
	}
	if save.path != "" {
		if err := save.write(r.Certificate); err != nil {
			return err
		}
		defer a.note(fmt.Sprintf("Saved a certificate of %s as %s.", units.Size(uint64(len(r.Certificate))), save.path))
	}
	network, err := a.network(ctx, f.network)
	if err != nil {
		return err
	}
	page := report.Page{Report: r, Cost: cost, Network: network.Genesis.Name, Command: checking.AuditCommand(r)}
	return a.showReport(f, page)
}

// audit audits the subject: one of the home's volumes, or a file that holds a receipt.
func (a *app) audit(ctx context.Context, subject string, f *checkFlags) (r *audit.Report, cost report.Cost, err error) {
	if f.auditorKey == "" && isKind(subject, "auditor-key") {
		f.auditorKey = subject
	}
	key, err := f.loadKey(a)
	if err != nil {
		return nil, cost, err
	}
	if !isOurFile(subject) && f.network == "" && key == nil {
		err = a.asOwner(func(c *client.Client) (err error) {
			began := time.Now()
			r, err = c.Audit(ctx, subject, f.options)
			cost = costSince(began, c)
			return err
		})
		// A damaged receipt may no longer look like one.
		mayBeReceipt := errors.Is(err, client.ErrUnknownVolume) && isFile(subject)
		if !mayBeReceipt {
			return r, cost, err
		}
	}
	receipt, err := receiptFor(subject, key)
	if err != nil {
		return nil, cost, err
	}
	err = a.asVisitor(ctx, f.network, func(c *client.Client) (err error) {
		began := time.Now()
		r, err = c.AuditReceipt(ctx, receipt, f.options)
		cost = costSince(began, c)
		return err
	})
	return r, cost, err
}

func costSince(began time.Time, c *client.Client) report.Cost {
	_, received := c.Traffic()
	return report.Cost{Bytes: received, Took: time.Since(began)}
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}

// receiptFor returns the receipt in the file that subject names or, if it is a volume's name, the one in key.
func receiptFor(subject string, key *client.AuditorKey) (*ledger.Receipt, error) {
	if key == nil {
		return node.Load(subject, parseReceipt)
	}
	receipt := key.Receipt()
	same := subject == receipt.Name
	if isOurFile(subject) {
		given, err := node.Load(subject, parseReceipt)
		if err != nil {
			return nil, err
		}
		same = given.Volume == receipt.Volume
		// Either pins the ledger, and the newer one pins more.
		if same && given.Head.Size > receipt.Head.Size {
			receipt = given
		}
	}
	if !same {
		return nil, fault.Inputf("the auditor's key is for the volume %q, not for %s", receipt.Name, subject)
	}
	return receipt, nil
}

// parseReceipt takes a share or an auditor's key too, which hold a receipt.
func parseReceipt(data []byte) (*ledger.Receipt, error) {
	if share, err := client.ParseShare(data); err == nil {
		return share.Receipt(), nil
	}
	if key, err := client.ParseAuditorKey(data); err == nil {
		return key.Receipt(), nil
	}
	return ledger.ParseReceipt(data)
}

// parseBound reads an end of the range. As its last end, a date includes the whole day.
func parseBound(value string, last bool, now time.Time) (audit.Bound, error) {
	if slot, err := strconv.ParseUint(strings.TrimSpace(value), 10, 64); err == nil {
		return audit.AtSlot(slot), nil
	}
	span, err := parseMoment(value, now)
	if errors.Is(err, units.ErrNoDate) {
		return audit.Bound{}, errors.New("it is not a slot number, a date such as 2026-03-01, or a duration such as 30d")
	}
	if err != nil {
		return audit.Bound{}, err
	}
	if last && span.Last.After(span.First) {
		// Slots are dated to the millisecond.
		return audit.AtTime(span.Last.Truncate(time.Millisecond)), nil
	}
	return audit.AtTime(span.First), nil
}
