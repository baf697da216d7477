package replica

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/ledger"
)

// One conflict proves the fault. The bound keeps a running fork from filling the disk.
const maxConflicts = 8

type evidence struct {
	dir string

	mu    sync.Mutex // guards paths
	paths []string
}

func (e *evidence) load() {
	entries, _ := os.ReadDir(e.dir) // there is no folder until there is a conflict
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), "conflict-") {
			e.paths = append(e.paths, filepath.Join(e.dir, entry.Name()))
		}
	}
}

func (e *evidence) files() []string {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Clone(e.paths)
}

// save returns the path of a conflict that is new, even if it could not be written.
func (e *evidence) save(conflict *ledger.Conflict) (string, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	path := filepath.Join(e.dir, fmt.Sprintf("conflict-%d-%.12s", conflict.Other.Last.Number, conflict.Other.Last.Leaf()))
	if len(e.paths) >= maxConflicts || slices.Contains(e.paths, path) {
		return "", nil
	}
	e.paths = append(e.paths, path)
	if err := (durable.Disk{}).Mkdir(e.dir); err != nil {
		return path, err
	}
	return path, durable.WriteFile(path, conflict.Encode(), 0o644)
}
