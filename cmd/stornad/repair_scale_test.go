//go:build scale && linux

package main

import (
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
)

// Each repair moves one share of six, for which it reads as much as a get does. The period is long, so the wait for a slot is left out.
func BenchmarkRepair(b *testing.B) {
	const size = 2 << 30
	l := newLab(b, "--storage", "8", "--keepers", "1", "--period", "20s")
	l.run(0, "put", writeNoise(b, l.path("v"), 1, size), "--data", "4", "--parity", "2", "--no-wait")
	check(b, os.Remove(l.path("v")))
	awaitAdmission(b, l, "v")
	get := measure(b, l.command("get", "v", l.path("out")))
	check(b, os.Remove(l.path("out")))
	get.report(b, "get")

	names := map[ledger.Identity]string{}
	for _, name := range l.net.Names {
		names[l.node(name).Peer] = name
	}
	holder := func(place int) string {
		return names[asJSON[[]client.VolumeInfo](l.shell, 0, "ls")[0].Deals[place].Provider]
	}
	// queued times a repair from a moment to when the time node has its update.
	queued := func(began func() bool) float64 {
		await(b, "the repair has begun", began)
		start, pool := time.Now(), filepath.Join(l.net.Home("time-0"), "time", "pending", "baf*")
		await(b, "the repair is queued", func() bool { return len(must.Get(filepath.Glob(pool))) > 0 })
		return time.Since(start).Seconds()
	}

	check(b, l.net.Kill(b.Context(), holder(0)))
	l.slots(2)
	awaitAdmission(b, l, "v")
	var byOwner cost
	var repairing sync.WaitGroup
	repairing.Go(func() { byOwner = measure(b, l.command("repair", "v")) })
	seconds := queued(func() bool { return true })
	repairing.Wait()
	b.ReportMetric(byOwner.megabytes, "repair-MB")
	b.ReportMetric(seconds, "repair-s")
	b.ReportMetric(get.seconds/seconds, "repair-x")

	keeper := l.node("keeper-0")
	l.run(0, "keeper", "add", "v", keeper.Peer.String(), "--grace", "40s")
	check(b, l.net.Kill(b.Context(), holder(1)))
	syscall.Sync()
	seconds = queued(func() bool {
		volumes := l.node("keeper-0").Health.Keeper.Volumes
		return len(volumes) > 0 && volumes[0].Repairing
	})
	await(b, "the share has moved", func() bool { return l.node("keeper-0").Health.Keeper.Moved > 0 })
	b.ReportMetric(peakMegabytes(keeper.PID), "keeper-MB")
	b.ReportMetric(seconds, "keeper-s")
	b.ReportMetric(get.seconds/seconds, "keeper-x")
}
