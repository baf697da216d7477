package acceptance

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/testnet"
)

// kept stores a volume, and gives every keeper a mandate.
func (c *cluster) kept(owner *client.Client, data []byte, options client.PutOptions, grace time.Duration) {
	c.t.Helper()
	put(c.t, owner, "v", data, options)
	for _, name := range c.Net.Names {
		if strings.HasPrefix(name, "keeper") {
			must.Get(owner.AddKeeper(c.t.Context(), "v", c.id(name), client.MandateOptions{Grace: grace}))
		}
	}
}

func infoOf(t *testing.T, owner *client.Client) client.VolumeInfo {
	return must.Get(owner.List(t.Context()))[0]
}

func (c *cluster) holders(owner *client.Client) (names []string) {
	for _, deal := range infoOf(c.t, owner).Deals {
		names = append(names, c.nameOf(deal.Provider))
	}
	return names
}

// awaitHealed waits until the volume has all its nodes, they all prove, and these are not among them.
func (c *cluster) awaitHealed(owner *client.Client, without ...string) (info client.VolumeInfo) {
	c.t.Helper()
	await(c.t, "the volume is whole", func() bool {
		c.AwaitSlots(1)
		info = infoOf(c.t, owner)
		return len(info.Deals) == info.Nodes && len(info.Failing) == 0 && !slices.ContainsFunc(c.holders(owner), func(name string) bool { return slices.Contains(without, name) })
	})
	return info
}

func (c *cluster) restart(name string, settings ...string) {
	c.Stop(name)
	c.Start(name, settings...)
}

func TestAKeepersMoveCostsAPutNothing(t *testing.T) {
	t.Parallel()
	c, secret, data := up(t, testnet.Plan{Time: 1, Storage: 4, Keepers: 1, Period: quick}), new(client.NewSecret()), noise(2, 600_000)
	owner := c.Client(client.Config{Secret: secret})
	c.kept(owner, noise(1, 3000), twoPlusOne, time.Hour)
	before := c.holders(owner)
	// The source is a pipe, so nothing can be read twice.
	piped := c.midway(secret, 1, client.Config{}, func() {
		c.restart(before[0], "leave", "true")
		c.awaitHealed(owner, before[0])
	})
	if result := put(t, piped, "v", data, client.PutOptions{Force: true}); len(result.Behind) > 0 || result.Uploaded > uint64(len(data))*5/2 {
		t.Errorf("%+v", result)
	}
	if upkeep := c.awaitHealed(owner, before[0]).Keepers[0].Upkeep; upkeep == nil || upkeep.Moved != 1 || c.status(before[0]).Storage.Deals > 0 {
		t.Errorf("%+v", upkeep)
	}
	c.Stop("keeper-0", before[0], before[1])
	wantBack(t, owner, "v", data)
}
