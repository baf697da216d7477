package client

import (
	"context"
	"log/slog"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/watch"
)

// WatchOptions adjusts watching. The zero value is right for most.
type WatchOptions struct {
	// Every is the time between rounds.
	Every time.Duration
	// Grace is how long a node may miss every slot before its share is moved.
	Grace time.Duration
	// NoRenew lets terms run out.
	NoRenew bool
	// Log is told what each round found and did.
	Log *slog.Logger
}

// Watch runs Tend until ctx ends. A round that fails is logged, and the next tries again.
func (c *Client) Watch(ctx context.Context, options WatchOptions) error {
	if c.dealer.Owner == nil {
		return lookup.ErrNoSecret
	}
	c.watcher(options).Run(ctx)
	return nil
}

// Tend looks after every volume once. It renews a term that ends soon, audits
// the recent slots, reads some chunks from each node, asks what damage each has found, and repairs what is wrong.
func (c *Client) Tend(ctx context.Context, options WatchOptions) error {
	_, err := c.watcher(options).Round(ctx)
	return err
}

// Renew is the part of Tend that keeps one volume from running out: it renews a term that ends soon, and revives one that has ended.
func (c *Client) Renew(ctx context.Context, name string, log *slog.Logger) error {
	return c.watcher(WatchOptions{Log: log}).RenewName(ctx, name)
}

func (c *Client) watcher(options WatchOptions) *watch.Watcher {
	return watch.New(c.dealer, c.upkeep, watch.Options(options))
}
