package main

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/node"
)

// withHistory opens a volume that is given by its name or by a share file.
func (a *app) withHistory(ctx context.Context, volume, source string, use func(*client.History) error) error {
	if !isShare(volume, source) {
		return a.asOwner(func(c *client.Client) error {
			h, err := c.History(ctx, volume)
			if err != nil {
				return err
			}
			return use(h)
		})
	}
	share, err := node.Load(volume, client.ParseShare)
	if err != nil {
		return err
	}
	return a.asVisitor(ctx, source, func(c *client.Client) error {
		h, err := c.SharedHistory(ctx, share)
		if err != nil {
			return err
		}
		return use(h)
	})
}

// withSnapshot is withHistory for one snapshot.
func (a *app) withSnapshot(
	ctx context.Context, volume, source string, which client.Selector, use func(*client.Snapshot) error,
) error {
	if !isShare(volume, source) && which == (client.Selector{}) {
		return a.asOwner(func(c *client.Client) error {
			s, err := c.Latest(ctx, volume)
			if err != nil {
				return err
			}
			return use(s)
		})
	}
	return a.withHistory(ctx, volume, source, func(h *client.History) error {
		s, err := h.Snapshot(which)
		if err != nil {
			return err
		}
		return use(s)
	})
}

// selectorFlags adds the flags that choose a snapshot.
func selectorFlags(command *cobra.Command, which *client.Selector) {
	errBoth := errors.New("pass either --snapshot or --at")
	setID := func(value string) error {
		if !which.At.IsZero() {
			return errBoth
		}
		which.ID = value
		return checkIDs(value)
	}
	setAt := func(value string) (err error) {
		if which.ID != "" {
			return errBoth
		}
		which.At, err = parseAt(value, time.Now())
		return err
	}
	flags := command.Flags()
	flags.Func("snapshot", "the snapshot with this `ID`, or its start (default: latest)", setID)
	flags.Func("at", "the newest snapshot at this `date` or time, local unless it says otherwise, or that long ago", setAt)
}

// checkIDs keeps a script's unset variable from meaning the newest snapshot.
func checkIDs(ids ...string) error {
	for _, id := range ids {
		if strings.TrimSpace(id) == "" {
			return fault.Inputf("a snapshot's ID is empty; `stornad snapshots` with the volume's name lists them")
		}
	}
	return nil
}

// parseAt returns the last moment of the day, minute or second that value names, by default in now's zone.
func parseAt(value string, now time.Time) (time.Time, error) {
	span, err := parseMoment(value, now)
	return span.Last, err
}

// isShare reports whether a command's VOLUME is a share file. source is its --network.
func isShare(volume, source string) bool { return source != "" || isOurFile(volume) }
