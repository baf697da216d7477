package acceptance

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/p2p"
)

// midway returns an owner whose next transfer runs fault once it has passed that many bytes.
func (c *cluster) midway(secret *client.Secret, bytes uint64, config client.Config, fault func()) *client.Client {
	var once sync.Once
	config.Secret, config.Progress = secret, func(done, _ uint64) {
		if done > bytes {
			once.Do(fault)
		}
	}
	return c.Client(config)
}

func TestTransfersOutlastTheirNodesRestart(t *testing.T) {
	t.Parallel()
	c, secret, data := withStorage(t, 2), new(client.NewSecret()), noise(1, 56<<20)
	restart := func(between func()) func() {
		return func() {
			c.Stop("storage-0", "storage-1")
			between()
			c.Start("storage-0")
			c.Start("storage-1")
		}
	}
	put(t, c.midway(secret, 52<<20, client.Config{}, restart(func() {})), "v", data)
	wantBack(t, c.midway(secret, 1, client.Config{}, restart(func() {})), "v", data)

	// A crash loses more of an upload than the owner keeps. A file is read again, and a pipe cannot be.
	crash := restart(func() {
		for _, path := range c.chunkFiles("storage-0") {
			check(t, os.RemoveAll(path))
		}
	})
	owner := c.midway(secret, 52<<20, client.Config{}, crash)
	if _, err := owner.PutReader(t.Context(), "w", bytes.NewReader(data), client.PutOptions{}); err == nil || !strings.Contains(err.Error(), "lost part of the upload") {
		t.Errorf("from a pipe: %v", err)
	}
	path := filepath.Join(t.TempDir(), "w")
	check(t, os.WriteFile(path, data, 0o600))
	owner = c.midway(secret, 52<<20, client.Config{}, crash)
	must.Get(owner.Put(t.Context(), "w", path, client.PutOptions{}))
	c.Stop("storage-1")
	wantBack(t, owner, "w", data)

	// Patience ends, and says nothing of loss.
	owner = c.midway(secret, 1, client.Config{Patience: 1500 * time.Millisecond}, func() { c.Stop("time-0", "storage-0") })
	if _, err := fetch(t, owner, "w"); !errors.Is(err, p2p.ErrUnreachable) || errors.Is(err, client.ErrLost) || errors.Is(err, client.ErrUnrecoverable) {
		t.Errorf("with no network left: %v", err)
	}
}
