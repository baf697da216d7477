package acceptance

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/iotest"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

// A smallNet has two small storage nodes, and an owner who mirrors volumes on them.
type smallNet struct {
	*cluster
	secret *client.Secret
	home   *client.Client
}

var mirrored = client.PutOptions{Layout: client.Layout{Data: 1, Parity: 1}}

func newSmallNet(t *testing.T) *smallNet { return newSmallNetOf(t, "20MB") }

// A put whose source pauses may hold some 12 MB of it back. So a test that pauses one
// needs this much data to be sure that half arrives, and nodes with room for it once.
const pausedSize, pausedRoom = 28 << 20, "40MB"

func newSmallNetOf(t *testing.T, capacity string) *smallNet {
	t.Parallel()
	c := planned(t, testnet.Plan{Time: 1, Storage: 2, Period: quick})
	c.StartAll("capacity", capacity)
	n := &smallNet{cluster: c, secret: new(client.NewSecret())}
	n.home = n.newHome()
	return n
}

func (n *smallNet) newHome() *client.Client { return n.Client(client.Config{Secret: n.secret}) }

// overfill makes a put fail for lack of room. Its source begins with start.
func (n *smallNet) overfill(name string, start []byte, options client.PutOptions) {
	n.t.Helper()
	source := bytes.NewReader(slices.Concat(start, noise(50, 50<<20)))
	if _, err := n.home.PutReader(n.t.Context(), name, source, options); !errors.Is(err, p2p.Full) {
		n.t.Fatalf("a put of 50 MB: %v", err)
	}
	n.AwaitSlots(1) // the node whose upload was cut off is still storing what it took
}

// cutOff makes a put fail at the end of data, once the nodes hold most of it.
func (n *smallNet) cutOff(name string, data []byte) {
	n.t.Helper()
	before := n.used()
	arrived := readerFunc(func([]byte) (int, error) {
		await(n.t, "half of the upload has arrived", func() bool { return n.used() > before+uint64(len(data))/2 })
		return 0, io.EOF
	})
	source := io.MultiReader(bytes.NewReader(data), arrived, iotest.ErrReader(io.ErrClosedPipe))
	if _, err := n.home.PutReader(n.t.Context(), name, source, mirrored); !errors.Is(err, io.ErrClosedPipe) {
		n.t.Fatalf("a put from a broken pipe: %v", err)
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// used returns the bytes on the fuller node.
func (n *smallNet) used() uint64 {
	return max(n.status("storage-0").Storage.Used, n.status("storage-1").Storage.Used)
}

// awaitFreed waits until the nodes hold little more than a small volume.
func (n *smallNet) awaitFreed() {
	n.t.Helper()
	await(n.t, "the leftovers are freed", func() bool { return n.used() < 3<<20 })
}

// wantStored checks that each node alone restores a volume.
func (n *smallNet) wantStored(name string, data []byte) {
	n.t.Helper()
	if result := must.Get(n.home.Repair(n.t.Context(), name, client.RepairOptions{})); result.Rebuilt > 0 {
		n.t.Errorf("the nodes lacked %d chunks of %s", result.Rebuilt, name)
	}
	wantBack(n.t, n.newHome(), name, data)
}

func (n *smallNet) putFile(name string, data []byte, options client.PutOptions) (*client.PutResult, error) {
	path := filepath.Join(n.t.TempDir(), name)
	check(n.t, os.WriteFile(path, data, 0o600))
	return n.home.Put(n.t.Context(), name, path, options)
}

func TestLeftoversMakeWay(t *testing.T) {
	t.Parallel()
	first, small := noise(1, 400_000), noise(2, 300_000)
	forced := client.PutOptions{Force: true}
	for name, options := range map[string]client.PutOptions{
		"for the next put":               mirrored,
		"for the next put, if delegated": {Layout: mirrored.Layout, Scheme: client.Delegated},
		"for the next put, if segmented": {Layout: mirrored.Layout, Index: client.Segmented},
	} {
		t.Run(name, func(t *testing.T) {
			n := newSmallNet(t)
			put(t, n.home, "v", first, options)
			n.overfill("v", nil, options)
			put(t, n.home, "v", small)
			n.awaitFreed()
			n.wantStored("v", small)
		})
	}
	t.Run("for a put that needs part of them", func(t *testing.T) {
		n, needed := newSmallNet(t), noise(3, 6<<20)
		put(t, n.home, "v", first, mirrored)
		n.overfill("v", needed, mirrored)
		data := slices.Concat(needed, small)
		_, before := n.home.Traffic()
		result := put(t, n.home, "v", data)
		_, after := n.home.Traffic()
		// Pruning the rest moves a run of blobs, whose length depends on the key. Each is fetched, and sent to both nodes.
		moved := 2 * (after - before)
		if result.Uploaded > 6<<20+moved {
			t.Errorf("it sent %d bytes, of which pruning explains %d", result.Uploaded, moved)
		}
		n.wantStored("v", data)
	})
	t.Run("for a put that meets its own after they were freed", func(t *testing.T) {
		n, late := newSmallNet(t), noise(3, 1<<20)
		put(t, n.home, "v", first, mirrored)
		n.overfill("v", late, mirrored)
		early, full := noise(4, 15<<20), n.used()
		freed := readerFunc(func([]byte) (int, error) {
			await(t, "the leftovers have made way", func() bool { return n.used() < full-4<<20 })
			return 0, io.EOF
		})
		must.Get(n.home.PutReader(t.Context(), "v", io.MultiReader(bytes.NewReader(early), freed, bytes.NewReader(late)), mirrored))
		n.wantStored("v", slices.Concat(early, late))
	})
	t.Run("for a forget", func(t *testing.T) {
		n := newSmallNet(t)
		old := put(t, n.home, "v", first, mirrored)
		put(t, n.home, "v", small)
		n.overfill("v", nil, mirrored)
		must.Get(n.home.Forget(t.Context(), "v", client.ForgetOptions{IDs: []string{old.Snapshot}}))
		n.awaitFreed()
		n.wantStored("v", small)
	})
	t.Run("under a lock", func(t *testing.T) {
		n := newSmallNet(t)
		put(t, n.home, "v", first, mirrored)
		must.Get(n.home.Lock(t.Context(), "v", time.Hour))
		n.overfill("v", nil, mirrored)
		put(t, n.home, "v", small)
		n.awaitFreed()
		n.wantStored("v", small)
		history := must.Get(n.home.History(t.Context(), "v"))
		if result := must.Get(history.Check(t.Context(), client.CheckOptions{ReadData: 1})); result.Snapshots != 2 {
			t.Errorf("%+v", result)
		}
	})
	t.Run("when the journal is gone", func(t *testing.T) {
		n := newSmallNet(t)
		put(t, n.home, "v", first, mirrored)
		n.overfill("v", nil, mirrored)
		n.home = n.newHome()
		put(t, n.home, "v", small, forced)
		n.awaitFreed()
		n.wantStored("v", small)
	})
	for _, name := range []string{"unborn", "other"} {
		t.Run("of a volume that never came to be, for a put of "+name, func(t *testing.T) {
			n := newSmallNet(t)
			n.overfill("unborn", nil, mirrored)
			data := noise(2, 2<<20) // more than the room that a refused chunk leaves
			result, err := n.putFile(name, data, client.PutOptions{})
			if err != nil || result.Nodes != 2 {
				t.Fatalf("%+v, %v", result, err)
			}
			if name == "unborn" {
				n.awaitFreed()
			} else {
				// The failed put ended when one node was full. The other may still have had room, and then frees nothing.
				await(t, "the full node's leftovers are freed", func() bool {
					return min(n.status("storage-0").Storage.Used, n.status("storage-1").Storage.Used) < 3<<20
				})
			}
			n.wantStored(name, data)
		})
	}
}

func TestLeftoversGoWithRemove(t *testing.T) {
	n := newSmallNet(t)
	n.overfill("unborn", nil, mirrored)
	if _, err := n.owner().Remove(t.Context(), "unborn"); !errors.Is(err, client.ErrUnknownVolume) || n.used() < 15<<20 {
		t.Fatalf("another owner's rm: %v, with %d bytes left", err, n.used())
	}
	home := n.newHome()
	if info := must.Get(home.Remove(t.Context(), "unborn")); info.State != client.Removed || n.used() > 1<<20 {
		t.Errorf("%+v, with %d bytes left", info, n.used())
	}
	if _, err := home.Remove(t.Context(), "unborn"); !errors.Is(err, client.ErrUnknownVolume) {
		t.Errorf("a second rm: %v", err)
	}
}

func TestLeftoversStayForARerun(t *testing.T) {
	t.Parallel()
	wantResumed := func(n *smallNet, data []byte) {
		if result := put(n.t, n.home, "cut", data, mirrored); result.Uploaded > uint64(len(data))*3/2 {
			n.t.Errorf("the rerun sent %d bytes", result.Uploaded)
		}
		n.wantStored("cut", data)
	}
	t.Run("after a put under another name that had room", func(t *testing.T) {
		n, data := newSmallNetOf(t, pausedRoom), noise(1, pausedSize)
		n.cutOff("cut", data)
		put(t, n.home, "other", noise(2, 300_000), mirrored)
		wantResumed(n, data)
	})
	t.Run("that finds the nodes full again", func(t *testing.T) {
		n, data := newSmallNet(t), noise(1, 11<<20)
		n.overfill("cut", data, mirrored)
		n.overfill("cut", data, mirrored)
		wantResumed(n, data)
	})
}

func TestLeftoversDoNotIncludeAnotherHomesRunningPut(t *testing.T) {
	n, data := newSmallNetOf(t, pausedRoom), noise(1, pausedSize)
	paused := readerFunc(func([]byte) (int, error) {
		await(t, "some of the upload has arrived", func() bool { return n.used() > 2<<20 })
		// An upload is closed after ten seconds without data.
		time.Sleep(12 * time.Second)
		tooLarge := bytes.NewReader(noise(50, 50<<20))
		if _, err := n.newHome().PutReader(t.Context(), "large", tooLarge, mirrored); !errors.Is(err, p2p.Full) {
			t.Errorf("a put of 50 MB: %v", err)
		}
		return 0, io.EOF
	})
	must.Get(n.home.PutReader(t.Context(), "v", io.MultiReader(bytes.NewReader(data), paused), mirrored))
	n.wantStored("v", data)
}

func TestLeftoversOfThisHomesBrokenPutMakeWayAtOnce(t *testing.T) {
	n, data := newSmallNetOf(t, pausedRoom), noise(1, pausedSize)
	n.cutOff("cut", noise(2, pausedSize))
	put(t, n.home, "other", data, mirrored)
	n.wantStored("other", data)
}

func TestLeftoversOfARunningPutAreMissed(t *testing.T) {
	n, data := newSmallNetOf(t, pausedRoom), noise(1, pausedSize)
	removed := readerFunc(func([]byte) (int, error) {
		await(t, "some of the upload has arrived", func() bool { return n.used() > 2<<20 })
		must.Get(n.newHome().Remove(t.Context(), "v"))
		return 0, io.EOF
	})
	_, err := n.home.PutReader(t.Context(), "v", io.MultiReader(bytes.NewReader(data), removed), mirrored)
	if err == nil || len(must.Get(n.home.List(t.Context()))) > 0 {
		t.Fatalf("a put whose chunks another home freed was admitted: %v", err)
	}
	t.Log(err)
	put(t, n.home, "v", data, mirrored)
	n.wantStored("v", data)
}
