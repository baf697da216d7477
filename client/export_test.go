package client

import (
	"context"

	"github.com/storna/storna/internal/dealing"
)

// Dealer lets a test sign what the client never would.
func (c *Client) Dealer() *dealing.Dealer { return c.dealer }

// Age leaves a volume a quarter of its term, by making the term longer.
func (c *Client) Age(ctx context.Context, name string) (*VolumeInfo, error) {
	v, release, err := c.dealer.ChangeStored(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	_, last := v.Ends()
	v.Root.Term *= 4
	return c.infoAfter(c.upkeep.Renew(ctx, v, last+1))
}
