package conformance

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/node"
	"github.com/storna/storna/testnet"
)

// volumeFixture is the homes of a stopped network with one volume of format 2, and a share of that.
// It is zipped, since a node pads its chunks.
const volumeFixture = "../../testdata/format-2/volume.zip"

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

var fixturePolicy = client.Policy{Last: 5, Monthly: -1}

// editFolder makes the folder's next version.
func editFolder(t *testing.T, dir string, version int) {
	write := func(name string, data []byte) { check(t, os.WriteFile(filepath.Join(dir, name), data, 0o640)) }
	noise := func(seed byte, size int64) []byte {
		return must.Get(io.ReadAll(io.LimitReader(rand.NewChaCha8([32]byte{seed}), size)))
	}
	switch version {
	case 0:
		check(t, os.MkdirAll(filepath.Join(dir, "sub", "empty"), 0o750))
		write("forgotten", noise(1, 3000))
		write("inline", []byte("short enough to lie in its folder\n"))
		write("sub/compressed", bytes.Repeat([]byte("the same line again and again\n"), 4000))
		write("sub/raw", noise(2, 9000))
		sparse := must.Get(os.Create(filepath.Join(dir, "sparse")))
		must.Get(sparse.WriteAt(noise(3, 4096), 3<<20))
		check(t, sparse.Truncate(6<<20), sparse.Close(),
			os.Symlink("sub/raw", filepath.Join(dir, "link")), os.Link(filepath.Join(dir, "sub", "raw"), filepath.Join(dir, "twin")))
	case 1:
		check(t, os.Remove(filepath.Join(dir, "forgotten")))
	case 2:
		write("inline", []byte("edited\n"))
		write("added", noise(4, 2000))
	case 3:
		check(t, os.Remove(filepath.Join(dir, "sub", "compressed")))
	}
}

// writeVolumeFixture stores four snapshots, and forgets the first.
func writeVolumeFixture(ctx context.Context, t *testing.T) {
	dir, source := t.TempDir(), filepath.Join(t.TempDir(), "docs")
	net := must.Get(testnet.Create(dir, testnet.Plan{Time: 1, Storage: 1, Period: 500 * time.Millisecond}))
	check(t, os.Rename(net.Home(testnet.AdminHome), net.Home("owner")))
	t.Run("store", func(t *testing.T) {
		owner := must.Get(startHomes(ctx, t, dir)("owner").Client(client.Config{}))
		defer owner.Close()
		var ids []string
		options := client.PutOptions{Layout: client.Layout{Data: 2, Parity: 1}, ShareNodes: true, Keep: &fixturePolicy}
		for version := range 4 {
			editFolder(t, source, version)
			ids = append(ids, must.Get(owner.Put(ctx, "docs", source, options)).Snapshot)
		}
		must.Get(owner.Forget(ctx, "docs", client.ForgetOptions{IDs: ids[:1]}))
		check(t, os.WriteFile(filepath.Join(dir, "docs.share"), must.Get(owner.Share(ctx, "docs")).Encode(), 0o600))
	})
	// The owner's caches would hide the nodes' bytes, and the key's powers are large and serve only proofs.
	for _, pattern := range []string{"owner/client-*", "storage-0/storage/powers/*", "*/node.json", "*/node.lock"} {
		for _, path := range must.Get(filepath.Glob(filepath.Join(dir, pattern))) {
			check(t, os.RemoveAll(path))
		}
	}
	var zipped bytes.Buffer
	w := zip.NewWriter(&zipped)
	check(t, w.AddFS(os.DirFS(dir)), w.Close())
	if !t.Failed() {
		check(t, os.WriteFile(volumeFixture, zipped.Bytes(), 0o644))
	}
}

func describeHistory(ctx context.Context, h *client.History) string {
	var lines strings.Builder
	for _, s := range h.Snapshots() {
		fmt.Fprintf(&lines, "snapshot %s %s, %d files, %d bytes\n", s.ID, s.Time.UTC().Format(time.RFC3339Nano), s.Files, s.Bytes)
		lines.WriteString(describe(ctx, must.Get(h.Snapshot(client.Selector{ID: s.ID}))))
	}
	return lines.String()
}

func TestAVolumeOfFormat2GoesOn(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	if _, err := os.Stat(volumeFixture); os.IsNotExist(err) && *create {
		writeVolumeFixture(ctx, t)
	}
	dir, zipped := t.TempDir(), must.Get(zip.OpenReader(volumeFixture))
	check(t, os.CopyFS(dir, zipped), zipped.Close())
	owner := must.Get(startHomes(ctx, t, dir)("owner").Client(client.Config{}))
	defer owner.Close()

	share := must.Get(node.Load(filepath.Join(dir, "docs.share"), client.ParseShare))
	var before string
	var blobs uint64
	for _, h := range []*client.History{must.Get(owner.SharedHistory(ctx, share)), must.Get(owner.History(ctx, "docs"))} {
		before = describeHistory(ctx, h)
		golden(t, "../format-2/volume.txt", []byte(before))
		found := must.Get(h.Check(ctx, client.CheckOptions{ReadData: 1}))
		if blobs = found.Read; found.Snapshots != 3 || h.Policy() != fixturePolicy {
			t.Errorf("%+v, under the policy %v", found, h.Policy())
		}
	}
	out := filepath.Join(t.TempDir(), "docs")
	must.Get(owner.Get(ctx, "docs", out, client.GetOptions{}))
	if !os.SameFile(must.Get(os.Stat(filepath.Join(out, "twin"))), must.Get(os.Stat(filepath.Join(out, "link")))) {
		t.Error("the hard link and the symbolic one lead to different files")
	}

	// Contents are cut and named as they were, so only the folders are new.
	check(t, os.Rename(filepath.Join(out, "added"), filepath.Join(out, "renamed")))
	must.Get(owner.Put(ctx, "docs", out, client.PutOptions{}))
	h := must.Get(owner.History(ctx, "docs"))
	if found := must.Get(h.Check(ctx, client.CheckOptions{ReadData: 1})); found.Snapshots != 4 || found.Read != blobs || !strings.HasPrefix(describeHistory(ctx, h), before) {
		t.Errorf("%d blobs of contents became %+v", blobs, found)
	}
}
