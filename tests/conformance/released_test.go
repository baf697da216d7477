package conformance

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
	"github.com/storna/storna/proofs/por"
)

// The release 1e79c21 wrote these homes, by the commands in homes.sh beside them.
// Each line of the pins is a volume, a snapshot's ID, and the hash and path of one of its files.
const (
	homesFixture = "../../testdata/format-2/homes.zip"
	homesPins    = "../../testdata/format-2/homes.txt"
)

// A releasedNet is a running copy of the fixture.
type releasedNet struct {
	ctx    context.Context
	dir    string
	open   func(name string) *node.Home
	owner  *client.Client
	keeper *node.Node
}

func unpackHomes(t *testing.T) string {
	dir := t.TempDir()
	zipped := must.Get(zip.OpenReader(homesFixture))
	defer zipped.Close()
	check(t, os.CopyFS(dir, zipped))
	// The ports that the homes remember may belong to other programs by now.
	for _, path := range must.Get(filepath.Glob(filepath.Join(dir, "*", "peers.json"))) {
		check(t, os.Remove(path))
	}
	return dir
}

func startReleasedNet(t *testing.T) *releasedNet {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	n := &releasedNet{ctx: ctx, dir: unpackHomes(t)}
	n.open = startHomes(ctx, t, n.dir)

	home := n.open("keeper-0")
	config := must.Get(home.Config())
	config.Listen = []string{"/ip4/127.0.0.1/tcp/0"}
	config.HTTP = ""
	n.keeper = must.Get(home.Start(ctx, config, node.RunOptions{}))
	t.Cleanup(func() { _ = n.keeper.Close() })

	n.owner = must.Get(n.open("owner").Client(client.Config{}))
	t.Cleanup(func() { _ = n.owner.Close() })
	n.await(t, "the ledger goes on", func() bool {
		head, err := n.owner.Head(ctx)
		return err == nil && time.Since(head.Time) < 5*time.Second
	})
	return n
}

func (n *releasedNet) await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for !done() {
		if !latest.Sleep(n.ctx, 100*time.Millisecond) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

// pinned returns a volume's lines of the pins.
func pinned(volume string) []string {
	lines := slices.Collect(strings.Lines(string(must.Get(os.ReadFile(homesPins)))))
	return slices.DeleteFunc(lines, func(line string) bool { return !strings.HasPrefix(line, volume+" ") })
}

// restored restores some snapshots, and describes what is on the disk as the pins do.
func (n *releasedNet) restored(t *testing.T, h *client.History, snapshots []client.SnapshotInfo) (lines []string) {
	t.Helper()
	for _, info := range snapshots {
		out := filepath.Join(t.TempDir(), "out")
		snapshot := must.Get(h.Snapshot(client.Selector{ID: info.ID}))
		must.Get(snapshot.Restore(n.ctx, out, client.GetOptions{}))
		check(t, fs.WalkDir(os.DirFS(out), ".", func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				sum := sha256.Sum256(must.Get(os.ReadFile(filepath.Join(out, path))))
				lines = append(lines, fmt.Sprintf("%s %s %x  %s\n", h.Volume().Name, info.ID, sum, path))
			}
			return err
		}))
	}
	return lines
}

func wantLines(t *testing.T, got, want []string) {
	t.Helper()
	if len(want) == 0 || !slices.Equal(got, want) {
		t.Errorf("restored\n%swant\n%s", strings.Join(got, ""), strings.Join(want, ""))
	}
}

// putAgain stores another snapshot, and describes those that are left from before.
func (n *releasedNet) putAgain(t *testing.T, volume string) []string {
	t.Helper()
	source := t.TempDir()
	check(t, os.WriteFile(filepath.Join(source, "later"), []byte("stored by a later build\n"), 0o644))
	put := must.Get(n.owner.Put(n.ctx, volume, source, client.PutOptions{}))
	h := must.Get(n.owner.History(n.ctx, volume))
	snapshots := h.Snapshots()
	last := len(snapshots) - 1
	if !put.Changed || snapshots[last].ID != put.Snapshot {
		t.Fatalf("the put gave %+v, and the snapshots are %+v", put, snapshots)
	}
	must.Get(h.Check(n.ctx, client.CheckOptions{ReadData: 1}))
	return n.restored(t, h, snapshots[:last])
}

func TestReleasedHomesAreSound(t *testing.T) {
	dir := unpackHomes(t)
	for _, name := range []string{"time-0", "storage-0", "keeper-0"} {
		t.Run(name, func(t *testing.T) {
			home := must.Get(node.Open(filepath.Join(dir, name)))
			found := must.Get(home.Check(t.Context(), false))
			if !found.Clean || found.Slots == 0 {
				t.Errorf("%+v", found)
			}
		})
	}
}

func TestReleasedHomesGoOn(t *testing.T) {
	n := startReleasedNet(t)
	t.Run("every snapshot restores", n.testSnapshots)
	t.Run("the share reads", n.testShare)
	t.Run("the receipt audits", n.testReceipt)
	t.Run("the keeper knows its volume", n.testKeeper)
	t.Run("the lock holds", n.testLock)
	t.Run("the default policy keeps the old snapshots", func(t *testing.T) {
		wantLines(t, n.putAgain(t, "docs"), pinned("docs"))
	})
	t.Run("an explicit policy still applies", func(t *testing.T) {
		policy := must.Get(n.owner.History(n.ctx, "rolling")).Policy()
		if policy != (client.Policy{Last: 2}) {
			t.Errorf("the policy is %+v", policy)
		}
		wantLines(t, n.putAgain(t, "rolling"), pinned("rolling")[1:])
	})
	t.Run("a cut-off update resumes", func(t *testing.T) { n.testResume(t, "updated") })
	t.Run("a cut-off first put resumes", func(t *testing.T) { n.testResume(t, "unborn") })
}

func (n *releasedNet) testSnapshots(t *testing.T) {
	want := []string{"bucket", "docs", "kept", "locked", "rolling", "updated"}
	// A volume is listed as unproven while its node has missed the last slot, as it may on a busy machine.
	n.await(t, "every volume is listed as stored", func() bool {
		var listed []string
		for _, v := range must.Get(n.owner.List(n.ctx)) {
			if v.State == client.Stored {
				listed = append(listed, v.Name)
			}
		}
		t.Logf("the stored volumes are %q", listed)
		return slices.Equal(listed, want)
	})
	for _, volume := range want {
		h := must.Get(n.owner.History(n.ctx, volume))
		wantLines(t, n.restored(t, h, h.Snapshots()), pinned(volume))
	}
}

// visitor returns a client with no key and no home.
func (n *releasedNet) visitor(t *testing.T) *client.Client {
	c := must.Get(client.New(client.Config{Network: n.open("owner").Network}))
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func (n *releasedNet) testShare(t *testing.T) {
	share := must.Get(node.Load(filepath.Join(n.dir, "docs.share"), client.ParseShare))
	h := must.Get(n.visitor(t).SharedHistory(n.ctx, share))
	wantLines(t, n.restored(t, h, h.Snapshots()), pinned("docs"))
	target := must.Get(must.Get(h.Snapshot(client.Selector{})).ReadLink("link"))
	if target != "sub/numbers.txt" {
		t.Errorf("the link leads to %q", target)
	}
}

// testReceipt waits for a new proof, which the storage node must make from the chunks and powers in its home.
func (n *releasedNet) testReceipt(t *testing.T) {
	receipt := must.Get(node.Load(filepath.Join(n.dir, "docs.receipt"), ledger.ParseReceipt))
	visitor := n.visitor(t)
	since := must.Get(visitor.Head(n.ctx)).Size
	n.await(t, "a new slot is proven", func() bool {
		deal := must.Get(visitor.AuditReceipt(n.ctx, receipt, audit.Options{Samples: 5})).Deals[0]
		if deal.False > 0 {
			t.Fatalf("%+v", deal)
		}
		missedLast := slices.ContainsFunc(deal.Outages, func(o audit.Outage) bool { return o.To == deal.To })
		return deal.To >= since && !missedLast
	})
}

func (n *releasedNet) testKeeper(t *testing.T) {
	n.await(t, "the keeper has looked at a volume", func() bool { return len(n.keeper.Status().Keeper.Volumes) > 0 })
	status := n.keeper.Status()
	volumes := status.Keeper.Volumes
	id := must.Get(n.owner.Receipt(n.ctx, "kept")).Volume
	// Only the keeper's home tells of the renewal.
	if len(volumes) != 1 || volumes[0].ID != id || volumes[0].Renewed == 0 || volumes[0].Problem != "" {
		t.Errorf("the keeper has %+v", volumes)
	}
	keepers := must.Get(n.owner.History(n.ctx, "kept")).Volume().Keepers
	if len(keepers) != 1 || keepers[0].Peer != status.Peer {
		t.Errorf("the volume has the keepers %+v", keepers)
	}
	wantLines(t, n.putAgain(t, "kept"), pinned("kept"))
}

func (n *releasedNet) testLock(t *testing.T) {
	wantRefused := func(what string, err error) {
		if !errors.Is(err, client.ErrInput) || !strings.Contains(err.Error(), "is locked until") {
			t.Errorf("%s gave %v", what, err)
		}
	}
	_, err := n.owner.Remove(n.ctx, "locked")
	wantRefused("rm", err)
	oldest := must.Get(n.owner.History(n.ctx, "locked")).Snapshots()[0]
	_, err = n.owner.Forget(n.ctx, "locked", client.ForgetOptions{IDs: []string{oldest.ID}})
	wantRefused("forget", err)
	wantLines(t, n.putAgain(t, "locked"), pinned("locked"))
}

// testResume runs a put again with the same ten files. The storage node has three chunks of them.
func (n *releasedNet) testResume(t *testing.T, volume string) {
	source := t.TempDir()
	files := map[string][]byte{}
	var total uint64
	for part := range 10 {
		var contents []byte
		for line := 1; line <= 6000; line++ {
			contents = fmt.Appendf(contents, "%s %d %d\n", volume, part, line)
		}
		name := fmt.Sprint("part-", part)
		check(t, os.WriteFile(filepath.Join(source, name), contents, 0o644))
		files[name] = contents
		total += uint64(len(contents))
	}
	options := client.PutOptions{Layout: client.Layout{Data: 1}, Compression: client.CompressionOff}
	put := must.Get(n.owner.Put(n.ctx, volume, source, options))
	if put.Uploaded > total-2*por.ChunkSize {
		t.Errorf("it sent %d bytes, for %d of files", put.Uploaded, total)
	}
	out := filepath.Join(t.TempDir(), "out")
	must.Get(n.owner.Get(n.ctx, volume, out, client.GetOptions{}))
	for name, want := range files {
		if !bytes.Equal(must.Get(os.ReadFile(filepath.Join(out, name))), want) {
			t.Errorf("%s has other bytes", name)
		}
	}
}
