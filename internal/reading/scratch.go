package reading

import (
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"github.com/gofrs/flock"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/volume/stripe"
)

// scratch is where readers keep the metadata that they have fetched, which is encrypted. Each
// reading has a folder of its own: what a restore proves must not rest on what an earlier one saw.
type scratch struct {
	parent string // the system's temporary folder if it is empty

	mu     sync.Mutex // guards the fields below
	dir    string
	lock   *flock.Flock
	caches int
}

const scratchPrefix = "stornad-reading-"

// cacheFor returns one that is removed once user is no longer reachable. With no room for it, reading is only slower.
func cacheFor[T any](s *scratch, user *T) stripe.Cache {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dir == "" {
		s.clearAbandoned()
		dir, err := os.MkdirTemp(s.parent, scratchPrefix)
		if err != nil {
			return ""
		}
		s.dir, s.lock = dir, flock.New(filepath.Join(dir, "lock"))
		_, _ = s.lock.TryLock() // without it the folder may be cleared early, which is safe
	}
	s.caches++
	dir := filepath.Join(s.dir, strconv.Itoa(s.caches))
	runtime.AddCleanup(user, durable.RemoveAll, dir)
	return stripe.Cache(dir)
}

// clearAbandoned removes what killed commands left in a home. The system sees to its temporary folder.
func (s *scratch) clearAbandoned() {
	entries, _ := os.ReadDir(s.parent)
	for _, entry := range entries {
		if dir := filepath.Join(s.parent, entry.Name()); entry.IsDir() && strings.HasPrefix(entry.Name(), scratchPrefix) {
			lock := flock.New(filepath.Join(dir, "lock"))
			abandoned, _ := lock.TryLock()
			_ = lock.Close()
			if abandoned {
				durable.RemoveAll(dir)
			}
		}
	}
}

func (s *scratch) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dir != "" {
		_ = s.lock.Close()
		durable.RemoveAll(s.dir)
	}
}
