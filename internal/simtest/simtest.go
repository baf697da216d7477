// Package simtest runs whole networks inside a test, in memory and under the fake clock of testing/synctest.
// Waiting for a slot then takes no real time, and a busy machine makes no node miss one.
//
// Start with Run, which simulates one test. NewCluster makes the homes of a network, and its Cluster starts
// and stops their nodes. Outside Run, a Cluster uses real sockets and the real clock. Disks are always real.
//
// The fake clock advances only while every goroutine of the test waits for a channel, a timer, a WaitGroup or
// a Cond. A test therefore hangs if a goroutine reads a real socket, or waits for a mutex whose holder
// waits for time to pass. Computing takes no fake time, so a simulated test shows nothing about speed.
package simtest

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"

	"github.com/storna/storna/internal/volume/bloblog"
)

// lingering is how long libp2p's goroutines may outlive their host. Any that is left afterwards fails the test.
const lingering = 10 * time.Minute

// switchboards maps the *testing.T of each running simulation to its *switchboard.
var switchboards sync.Map

// A channel that is made in one simulation cannot be used in another, and all of them share the compressors.
var prepareCompressors = sync.OnceFunc(bloblog.PrepareCompressors)

// Run runs test in a simulation of its own, in parallel with other tests.
// As under synctest.Test, test must not call t.Run, t.Parallel or t.Deadline.
func Run(t *testing.T, test func(t *testing.T)) {
	t.Helper()
	t.Parallel()
	prepareCompressors()
	realNow := time.Now().Round(0)
	synctest.Test(t, func(t *testing.T) {
		// The fake clock starts in the year 2000, but files get real dates.
		time.Sleep(time.Until(realNow))
		switchboards.Store(t, newSwitchboard())
		t.Cleanup(func() {
			switchboards.Delete(t)
			time.Sleep(lingering)
		})
		test(t)
	})
}

// RunCase is Run for a subtest.
func RunCase(t *testing.T, name string, test func(t *testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { Run(t, test) })
}

// Transport returns the value for p2p.Network.Transport that puts a host into t's simulation.
// It returns nil, which means real sockets, if t is not one that Run has passed to a test.
func Transport(t *testing.T) libp2p.Option {
	board, simulated := switchboards.Load(t)
	if !simulated {
		return nil
	}
	return board.(*switchboard).transportOption()
}
