// Package staging keeps acknowledged writes on the local disk until the network has them.
//
// Each bucket's writes go to a series of logs. A small body lies in the log, and a large one in files of its own, which
// are flushed before the log names them. A log is removed, oldest first, once a slot has admitted all that it holds.
package staging

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
)

// ErrLocked reports an area that another process has open.
var ErrLocked = errors.New("another stornad-s3 is using this home")

const logsDir, filesDir, uploadsDir = "logs", "files", "uploads"

var formatFile = codec.File[uint64]{Kind: "s3-staging", Version: 1}

// Config describes an area.
type Config struct {
	Dir string
	// Limit bounds the bytes that are staged, and Patience how long a write waits for room.
	Limit    uint64
	Patience time.Duration
	Disk     durable.Disk
	// Warn is told what was found amiss.
	Warn func(message string)
}

// An Area is the staged writes of all buckets. It is safe for concurrent use.
type Area struct {
	config    Config
	lock      *flock.Flock
	room      *room
	serial    atomic.Uint64 // of the newest log
	inUploads atomic.Uint64 // the room that the parts of all uploads take

	mu      sync.Mutex // guards the fields below
	queues  map[string]*Queue
	uploads map[string]*Upload
}

// Open takes an area for this process, and reads back what it holds.
func Open(config Config) (*Area, error) {
	a := &Area{config: config, room: newRoom(config.Limit, config.Patience), queues: map[string]*Queue{}, uploads: map[string]*Upload{}}
	if err := config.Disk.Mkdir(config.Dir); err != nil {
		return nil, err
	}
	a.lock = flock.New(a.path("lock"))
	if held, err := a.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("open %s: %w", config.Dir, err)
	} else if !held {
		return nil, ErrLocked
	}
	if err := a.load(); err != nil {
		return nil, errors.Join(err, a.lock.Close())
	}
	return a, nil
}

func (a *Area) path(names ...string) string {
	return filepath.Join(append([]string{a.config.Dir}, names...)...)
}

func (a *Area) load() error {
	if err := a.checkFormat(); err != nil {
		return err
	}
	for _, dir := range []string{logsDir, filesDir, uploadsDir} {
		if err := a.config.Disk.Mkdir(a.path(dir)); err != nil {
			return err
		}
	}
	if err := a.loadLogs(); err != nil {
		return err
	}
	if err := a.loadUploads(); err != nil {
		return err
	}
	return a.removeUnnamed()
}

func (a *Area) checkFormat() error {
	data, err := text.ReadFile(a.path("format"), 1024)
	if errors.Is(err, fs.ErrNotExist) {
		return a.config.Disk.WriteFile(a.path("format"), formatFile.Encode(0), 0o600)
	} else if err != nil {
		return err
	}
	if _, err := formatFile.Decode(data); err != nil {
		return fault.Inputf("%s: %w", a.path("format"), err)
	}
	return nil
}

// removeUnnamed clears away the bodies of writes that were cut off before they were acknowledged.
func (a *Area) removeUnnamed() error {
	named := map[string]bool{}
	for _, q := range a.queues {
		for _, l := range q.logs {
			for _, file := range l.files {
				named[file] = true
			}
		}
	}
	entries, err := os.ReadDir(a.path(filesDir))
	for _, entry := range entries {
		if !named[entry.Name()] {
			a.removeFile(entry.Name())
		}
	}
	return err
}

// removeFile leaves a failure for the next start to clear up.
func (a *Area) removeFile(name string) { _ = os.Remove(a.path(filesDir, name)) }

// Close gives the area up. Nothing may be in use.
func (a *Area) Close() error {
	for _, q := range a.Queues() {
		q.Seal()
	}
	return a.lock.Close()
}

// Queue returns a bucket's writes. It touches no disk.
func (a *Area) Queue(bucket string) *Queue {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.queues[bucket] == nil {
		a.queues[bucket] = newQueue(a, bucket)
	}
	return a.queues[bucket]
}

// Queues returns all that have been used, by name.
func (a *Area) Queues() (queues []*Queue) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, bucket := range slices.Sorted(maps.Keys(a.queues)) {
		queues = append(queues, a.queues[bucket])
	}
	return queues
}

// Usage returns how much of the limit is taken, and how many writes are waiting for room.
func (a *Area) Usage() (used, limit uint64, waiting int) {
	return a.room.used.Get(), a.room.limit, int(a.room.waiting.Load())
}
