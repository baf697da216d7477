package acceptance

import (
	"bytes"
	"log/slog"
	"os"
	"testing"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/testnet"
)

// No challenge is made while the rot is there, so only the node's own reading can find it.
func TestRotIsMendedBeforeAChallengeMeetsIt(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := planned(t, testnet.Plan{Time: 1, Storage: 2, Period: quick})
		c.StartAll("scrub_every", "500ms")
		owner, data := c.owner(), noise(1, 300_000)
		put(t, owner, "v", data)
		path := c.contentsFile("storage-0")
		c.AwaitSlots(3)
		awaitProving(t, owner, "v")
		c.Stop("time-0")
		file := must.Get(os.OpenFile(path, os.O_WRONLY, 0))
		must.Get(file.WriteAt(make([]byte, 512), 200_000))
		check(t, file.Close())
		c.awaitAlert("storage-0", "damage")

		var log bytes.Buffer
		// The ledger stands still, and watch may say so.
		_ = owner.Tend(t.Context(), client.WatchOptions{Every: quick, Grace: quick, Log: slog.New(slog.NewTextHandler(&log, nil))})
		if !bytes.Contains(log.Bytes(), []byte("msg=repaired volume=v chunks=1 ")) || !must.Get(c.Home("storage-0").Check(t.Context(), false)).Clean {
			t.Fatal(log.String())
		}
		c.Stop("storage-1")
		wantBack(t, owner, "v", data)
	})
}
