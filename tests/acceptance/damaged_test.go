package acceptance

import (
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"testing"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/p2p"
)

// wantDamaged wants the owner's only volume to be listed as damaged, or not to be.
func wantDamaged(t *testing.T, owner *client.Client, want bool) {
	t.Helper()
	if info := must.Get(owner.List(t.Context()))[0]; (info.State == client.Damaged) != want {
		t.Fatalf("the volume is listed as %s", info.State)
	}
}

func checkVolume(t *testing.T, owner *client.Client, readData float64) error {
	_, err := damagedPaths(t, must.Get(owner.History(t.Context(), "v")), readData)
	return err
}

func TestDamagedStateFollowsALoss(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, secret, data := withStorage(t, 3), client.NewSecret(), noise(1, 100_000)
		owner := c.Client(client.Config{Secret: &secret})
		put(t, owner, "v", data)
		c.spoil(0, "storage-0", "storage-1")

		finders := map[string]func(*client.Client) error{
			"check": func(home *client.Client) error { return checkVolume(t, home, 0) },
			"get": func(home *client.Client) error {
				_, err := home.Get(t.Context(), "v", filepath.Join(t.TempDir(), "out"), client.GetOptions{})
				return err
			},
			"repair": func(home *client.Client) error {
				_, err := home.Repair(t.Context(), "v", client.RepairOptions{})
				return err
			},
			"a read through the file system": func(home *client.Client) error {
				_, err := fs.ReadFile(must.Get(home.Latest(t.Context(), "v")), "v")
				return err
			},
			"watch": func(home *client.Client) (err error) {
				await(t, "a round meets the loss", func() bool {
					err = home.Tend(t.Context(), client.WatchOptions{})
					return errors.Is(err, client.ErrLost)
				})
				return err
			},
		}
		homes := map[string]*client.Client{}
		for name, find := range finders {
			home := c.Client(client.Config{Secret: &secret})
			homes[name] = home
			step(t, "found by "+name, func(t *testing.T) {
				wantDamaged(t, home, false)
				if err := find(home); !errors.Is(err, client.ErrLost) {
					t.Fatal(err)
				}
				wantDamaged(t, home, true)
			})
		}

		step(t, "a put that mends it clears it", func(t *testing.T) {
			if _, err := owner.Repair(t.Context(), "v", client.RepairOptions{}); !errors.Is(err, client.ErrLost) {
				t.Fatal(err)
			}
			if mended := put(t, owner, "v", data); mended.State != client.Stored {
				t.Errorf("%+v", mended)
			}
			wantDamaged(t, owner, false)
		})
		step(t, "a check clears it in another home", func(t *testing.T) {
			wantDamaged(t, homes["check"], true)
			check(t, checkVolume(t, homes["check"], 0))
			wantDamaged(t, homes["check"], false)
		})
		step(t, "what a repair found takes a check that reads everything", func(t *testing.T) {
			check(t, checkVolume(t, homes["repair"], 0.5))
			wantDamaged(t, homes["repair"], true)
			check(t, checkVolume(t, homes["repair"], 1))
			wantDamaged(t, homes["repair"], false)
		})
		step(t, "a volume that is stored anew starts clean", func(t *testing.T) {
			must.Get(owner.Remove(t.Context(), "v"))
			put(t, owner, "v", []byte("new"))
			wantDamaged(t, homes["get"], false)
		})
	})
}

func TestDamagedStateOutlastsAPutThatOnlyMarksTheLoss(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 3)
		owner := c.owner()
		first := put(t, owner, "v", noise(1, 100_000))
		c.spoil(0, "storage-0", "storage-1")
		if err := checkVolume(t, owner, 0); !errors.Is(err, client.ErrLost) {
			t.Fatal(err)
		}
		if second := putWithLoss(t, owner, noise(2, 1000), 1); second.State != client.Damaged {
			t.Errorf("%+v", second)
		}
		awaitState(t, owner, client.Damaged)

		// Meeting the marked loss again adds nothing that forgetting the snapshot would leave behind.
		h := must.Get(owner.History(t.Context(), "v"))
		_, getting := snapshotOf(t, h, first.Snapshot).Copy(t.Context(), io.Discard, "")
		if !errors.Is(getting, client.ErrLost) || !errors.Is(checkVolume(t, owner, 1), client.ErrLost) {
			t.Fatal(getting)
		}
		must.Get(owner.Forget(t.Context(), "v", client.ForgetOptions{IDs: []string{first.Snapshot}}))
		wantDamaged(t, owner, false)
	})
}

// The node denies any loss, so only a download finds it.
func TestDamagedStateWithANodeThatHidesTheLoss(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, data := withStorage(t, 0), noise(1, 100_000)
		r, owner := c.rogue(), c.owner()
		stored := put(t, owner, "v", data, client.PutOptions{Layout: client.Layout{Data: 1}})
		var contents p2p.Chunk
		for label := range c.liveLabels(stored.Deals[0].Deal).All() {
			if chunk, _, _ := r.read(label); len(chunk) > len(contents.Data) {
				contents = p2p.Chunk{Label: label, Data: chunk}
			}
		}
		check(t, r.Add(p2p.Chunk{Label: contents.Label, Data: make([]byte, len(contents.Data))}))
		check(t, checkVolume(t, owner, 0))
		if err := checkVolume(t, owner, 1); !errors.Is(err, client.ErrLost) {
			t.Fatal(err)
		}

		step(t, "a plain check does not clear it", func(t *testing.T) {
			if err := checkVolume(t, owner, 0); !errors.Is(err, client.ErrLost) {
				t.Error(err)
			}
			wantDamaged(t, owner, true)
		})
		step(t, "a put that mends nothing does not clear it", func(t *testing.T) {
			if result := putWithLoss(t, owner, data, 0); result.State != client.Damaged {
				t.Errorf("%+v", result)
			}
			wantDamaged(t, owner, true)
		})
		step(t, "a rewrite mends it", func(t *testing.T) {
			put(t, owner, "v", data, client.PutOptions{Rewrite: true})
			wantDamaged(t, owner, false)
			wantBack(t, owner, "v", data)
		})
	})
}
