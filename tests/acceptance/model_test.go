//go:build unix

package acceptance

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/seeded"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
)

// A model is plain folders: one that is edited, and a copy for each snapshot that is kept.
type model struct {
	*cluster
	rapid *rapid.T
	name  string
	dir   string
	homes [2]string
	key   *client.Secret
	kept  []modelSnapshot
	// labels has the hash of each chunk that a node ever held, also for a killed command or a removed volume.
	labels map[por.Label][sha256.Size]byte
	peer   *p2p.Host
}

type modelSnapshot struct {
	id    string
	files map[string][]byte
}

const modelKeeps = 3

func filesOf(dir string) map[string][]byte {
	files := map[string][]byte{}
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, _ error) error {
		if !entry.IsDir() {
			files[path[len(dir):]] = must.Get(os.ReadFile(path))
		}
		return nil
	})
	return files
}

func (m *model) edit() {
	t := m.rapid
	path := filepath.Join(m.dir, rapid.SampledFrom([]string{"a", "b", "d/a", "d/b", "d/e/a", "z"}).Draw(t, "path"))
	data, _ := os.ReadFile(path)
	fresh := noise(rapid.Uint64().Draw(t, "seed"), rapid.SampledFrom([]int{shard / 2, shard, 3 * shard, 5000, 100, 1, 0}).Draw(t, "size"))
	at := rapid.IntRange(0, len(data)).Draw(t, "at")
	switch rapid.SampledFrom([]string{"insert", "insert", "modify", "cut", "delete", "rename"}).Draw(t, "edit") {
	case "insert":
		data = slices.Insert(data, at, fresh...)
	case "modify":
		copy(data[at:], fresh)
	case "cut":
		data = slices.Delete(data, at, min(at+len(fresh), len(data)))
	case "delete":
		_ = os.Remove(path)
		return
	case "rename":
		_ = os.Rename(path, filepath.Join(m.dir, "moved"))
		return
	}
	write(m.t, path, data)
}

// from runs a command in a new client of one home, whose hints may have been deleted or damaged.
// A command that is to be killed is cut off once it has sent that many bytes.
func (m *model) from(home int, killAfter uint64, command func(context.Context, *client.Client) error) error {
	fate := rapid.SampledFrom([]string{"kept", "deleted", "damaged"}).Draw(m.rapid, "hints")
	for _, hint := range []string{"cache/*", "stamps", "resting", "journal"} {
		for _, path := range must.Get(filepath.Glob(filepath.Join(m.homes[home], "client-*", "*."+hint))) {
			if data := must.Get(os.ReadFile(path)); fate == "deleted" {
				check(m.t, os.Remove(path))
			} else if fate == "damaged" && len(data) > 0 {
				data[len(data)/2]++
				write(m.t, path, data)
			}
		}
	}
	defer m.checkLabels()
	owner := must.Get(client.New(client.Config{Network: m.Network, Secret: m.key, Dir: m.homes[home]}))
	defer owner.Close()
	ctx, kill := context.WithCancel(m.t.Context())
	var killer sync.WaitGroup
	defer killer.Wait()
	defer kill()
	killer.Go(func() {
		for killAfter > 0 && latest.Sleep(ctx, time.Millisecond) {
			if sent, _ := owner.Traffic(); sent > killAfter {
				kill()
			}
		}
	})
	return command(ctx, owner)
}

// checkLabels fetches every chunk on the nodes' disks, whether a deal lists it or not.
func (m *model) checkLabels() {
	for _, name := range m.Net.Names {
		node := m.id(name)
		for _, path := range m.chunkFiles(name) {
			var request p2p.DownloadRequest
			extent, _ := hex.DecodeString(filepath.Base(path))
			info, err := os.Stat(path) // it may just have been freed
			if err != nil || copy(request.Label.Extent[:], extent) < len(request.Label.Extent) {
				continue
			}
			check(m.t, request.Shelf.UnmarshalText([]byte(filepath.Base(filepath.Dir(path)))))
			for offset := range uint32(info.Size()/por.ChunkSize) + 1 {
				request.Label.Offset = offset
				chunk, err := m.peer.Download(m.t.Context(), node, request, nil)
				if err != nil {
					continue
				}
				if before, used := m.labels[request.Label]; used && before != sha256.Sum256(chunk) {
					m.t.Fatalf("label %s was used twice", request.Label)
				}
				m.labels[request.Label] = sha256.Sum256(chunk)
			}
		}
	}
}

// step runs a command to its end, perhaps after a try that is killed. Both must be safe to repeat.
func (m *model) step(command func(context.Context, *client.Client) error) {
	home := rapid.IntRange(0, 1).Draw(m.rapid, "home")
	if after := rapid.SampledFrom([]uint64{40_000, 0, 150_000, 8000, 400_000}).Draw(m.rapid, "kill"); after > 0 {
		_ = m.from(home, after, command) // it may or may not have taken effect
	}
	check(m.t, m.from(home, 0, command))
}

func (m *model) put() {
	var result *client.PutResult
	m.step(func(ctx context.Context, owner *client.Client) (err error) {
		result, err = owner.Put(ctx, m.name, m.dir, client.PutOptions{Force: true, Keep: &client.Policy{Last: modelKeeps}})
		return err
	})
	if len(m.kept) == 0 || m.kept[len(m.kept)-1].id != result.Snapshot {
		m.kept = append(m.kept, modelSnapshot{id: result.Snapshot})
	}
	m.kept[len(m.kept)-1].files = filesOf(m.dir)
	m.kept = m.kept[max(len(m.kept)-modelKeeps, 0):]
}

func (m *model) forget() {
	at := rapid.IntRange(0, len(m.kept)-1).Draw(m.rapid, "forgotten")
	m.step(func(ctx context.Context, owner *client.Client) error {
		_, err := owner.Forget(ctx, m.name, client.ForgetOptions{IDs: []string{m.kept[at].id}})
		if err != nil && strings.Contains(err.Error(), "has no snapshot") {
			return nil
		}
		return err
	})
	m.kept = slices.Delete(m.kept, at, at+1)
}

// compare restores every snapshot in a new home, and returns the bytes of contents that they need.
func (m *model) compare() uint64 {
	t := m.t
	owner := m.Client(client.Config{Secret: m.key})
	defer owner.Close()
	h := must.Get(owner.History(t.Context(), m.name))
	if !slices.EqualFunc(h.Snapshots(), m.kept, func(got client.SnapshotInfo, want modelSnapshot) bool { return got.ID == want.id }) {
		t.Fatalf("%+v are kept, and %d should be", h.Snapshots(), len(m.kept))
	}
	for _, want := range m.kept {
		out := filepath.Join(t.TempDir(), "out")
		must.Get(snapshotOf(t, h, want.id).Restore(t.Context(), out, client.GetOptions{}))
		if !maps.EqualFunc(filesOf(out), want.files, bytes.Equal) {
			t.Fatalf("snapshot %s came back with other files", want.id)
		}
	}
	return must.Get(h.Check(t.Context(), client.CheckOptions{ReadData: 1})).ReadBytes
}

// storedContents adds up the chunks that are too large to be this small volume's metadata, less their padding.
func (m *model) storedContents() (size uint64) {
	var deal *ledger.Deal
	m.replay(func(state *ledger.State) {
		if deals := state.Deals(); len(deals) > 0 {
			deal = deals[0]
		}
	})
	for label := range deal.Labels.All() {
		if _, seen := m.labels[label]; !seen {
			m.t.Fatalf("label %s escaped the check for reuse", label)
		}
		if chunk := must.Get(m.peer.Download(m.t.Context(), deal.Terms.Provider, p2p.DownloadRequest{Shelf: p2p.ShelvesOf(&deal.Terms)[0].ID(), Label: label}, nil)); len(chunk) > 8192 {
			size += uint64(len(chunk) - 4096)
		}
	}
	return size
}

func TestHistoriesAgainstAModel(t *testing.T) {
	t.Parallel()
	c, round := withStorage(t, 2), 0 // 1+1: a stripe is one chunk on each node
	labels, peer := map[por.Label][sha256.Size]byte{}, host(t, c.Network, "", nil)
	check(t, peer.Join(t.Context()))
	seeded.Check(t, 2, func(rt *rapid.T) {
		round++
		m := &model{cluster: c, rapid: rt, name: fmt.Sprint("volume-", round), dir: t.TempDir(), homes: [2]string{t.TempDir(), t.TempDir()}, key: new(client.NewSecret()), labels: labels, peer: peer}
		for range 10 {
			if len(m.kept) > 1 && rapid.IntRange(0, 2).Draw(rt, "forget") == 2 {
				m.forget()
			} else {
				for range rapid.IntRange(1, 4).Draw(rt, "edits") {
					m.edit()
				}
				m.put()
			}
			if live, stored := m.compare(), m.storedContents(); stored > 2*live {
				t.Fatalf("%d live bytes lie in stripes of %d", live, stored)
			}
		}
		owner := c.Client(client.Config{Secret: m.key})
		awaitProving(t, owner, m.name)
		must.Get(owner.Remove(t.Context(), m.name))
	})
}
