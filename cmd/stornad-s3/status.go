package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/s3/bucket"
	"github.com/storna/storna/internal/s3/staging"
	"github.com/storna/storna/p2p"
)

func (a *app) statusCommand() *cobra.Command {
	return a.command(&cobra.Command{
		Use:   "status",
		Short: "Show the writes that are not on the network yet",
	}, func(ctx context.Context, h home) error {
		ctx, cancel := context.WithTimeout(ctx, startPatience+time.Minute)
		defer cancel()
		r, err := a.askOrOpen(ctx, h, "/status", func(area *staging.Area, _ settings) (report, error) {
			return report{Status: bucket.StatusOf(area)}, nil
		})
		if err == nil {
			emit(a, r, r.print)
		}
		return err
	})
}

func (r report) print(out io.Writer) {
	if r.Running {
		fmt.Fprintln(out, "The gateway is running.")
	} else {
		fmt.Fprintln(out, "The gateway is not running.")
	}
	if r.Writes == 0 {
		fmt.Fprintln(out, "Every write is on the network.")
	} else {
		r.printStaged(out)
	}
	fmt.Fprintf(out, "Staging: %s of %s taken; %s unfinished; %s waiting for room.\n",
		units.Size(r.Used), units.Size(r.Limit), units.Count(r.Uploads, "multipart upload"), units.Count(r.Waiting, "write"))
}

func (r report) printStaged(out io.Writer) {
	fmt.Fprintf(out, "Only on this machine: %s, %s. `stornad-s3 flush` waits for the network to take that.\n\n",
		units.Count(r.Writes, "write"), units.Size(r.Bytes))
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(columns, "BUCKET\tWRITES\tSIZE\tWAITING FOR\tPROBLEM")
	for _, b := range r.Buckets {
		if b.Writes == 0 {
			continue
		}
		waiting := units.Duration(time.Since(b.Since).Round(time.Second))
		problem := text.Safe(cmp.Or(b.Error, "none"))
		fmt.Fprintf(columns, "%s\t%d\t%s\t%s\t%s\n", text.Safe(b.Bucket), b.Writes, units.Size(b.Bytes), waiting, problem)
	}
	_ = columns.Flush() // like the lines above
	fmt.Fprintln(out)
}

func (a *app) flushCommand() *cobra.Command {
	var timeout time.Duration
	command := &cobra.Command{
		Use:   "flush",
		Short: "Wait until the network has every write that was acknowledged",
		Long: `Returns once a slot has admitted every write that was acknowledged before it began.
If no gateway is running, it sends them itself. It exits with 3 if a bucket's
update keeps failing; those writes stay on this machine.`,
	}
	command.Flags().Var((*units.DurationFlag)(&timeout), "timeout", "give up after this long")
	return a.command(command, func(ctx context.Context, h home) error {
		if timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, timeout)
			defer cancel()
		}
		r, err := a.askOrOpen(ctx, h, "/flush", func(area *staging.Area, s settings) (report, error) {
			return a.flushAlone(ctx, h, area, s)
		})
		switch {
		case err != nil && ctx.Err() != nil:
			err = errors.New("gave up waiting")
		case r.Lost:
			err = lostError(r.Failure)
		case r.Failure != "":
			err = errors.New(r.Failure)
		case err == nil:
			emit(a, r, func(out io.Writer) { fmt.Fprintln(out, "Every write up to now is on the network.") })
		}
		return stillStaged(err)
	})
}

// flushAlone sends the staged writes when no gateway runs. Meanwhile it answers the other commands as one would.
func (a *app) flushAlone(ctx context.Context, h home, area *staging.Area, s settings) (r report, err error) {
	err = h.withStore(area, s, p2p.Rates{}, a.logger(), func(store *bucket.Store) error {
		standIn := &service{settings: s, home: h}
		stop, err := standIn.serveControl(store)
		if err != nil {
			return err
		}
		defer stop()
		err = store.Flush(ctx)
		r.Status = store.Status()
		return err
	})
	return r, err
}

// A lostError is client.ErrLost, in the words of the gateway that met it.
type lostError string

func (e lostError) Error() string { return string(e) }

func (lostError) Unwrap() error { return client.ErrLost }
