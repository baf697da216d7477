// Package bucket shows volumes as buckets: each one's newest snapshot, under the writes that are staged for it.
//
// A [Store] has an owner's buckets. A [Bucket] acknowledges a write once it is staged on this machine's disk, and
// sends what is staged in the background. Start with bucket.go for reads and writes, and send.go for the updates.
package bucket

import (
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/s3/staging"
)

// The errors that S3 has names for.
var (
	ErrNoBucket = errors.New("no such bucket")
	ErrExists   = errors.New("the bucket exists")
	ErrNoKey    = errors.New("no such key")
	ErrNotEmpty = errors.New("the bucket is not empty")
)

// A Refusal is a change that a volume does not take through S3.
type Refusal struct{ error }

// Config describes a store.
type Config struct {
	Client  *client.Client
	Staging *staging.Area
	// Period is the network's.
	Period time.Duration
	// New is for the volumes that the store makes.
	New client.PutOptions
	// History is how long those keep what was replaced or deleted.
	History time.Duration
	Log     *slog.Logger
}

// maxUploads bounds the memory of the updates that are being sent. Any number may wait for their slot.
const maxUploads = 4

// A Store is an owner's buckets. It is safe for concurrent use.
type Store struct {
	Config
	ctx     context.Context // ends with Close
	stop    context.CancelFunc
	workers sync.WaitGroup
	uploads chan struct{}

	mu      sync.Mutex // guards buckets, and the start of a worker
	buckets map[string]*Bucket
}

// Open returns a store, which at once begins to send what is staged. It must be closed.
func Open(config Config) *Store {
	s := &Store{Config: config, uploads: make(chan struct{}, maxUploads), buckets: map[string]*Bucket{}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	for _, q := range config.Staging.Queues() {
		s.adopt(q.Bucket, version{}).wake()
	}
	return s
}

// Close stops all work. What is staged stays so.
func (s *Store) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.workers.Wait()
}

// spawn runs work in the background, unless the store is closed.
func (s *Store) spawn(work func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() == nil {
		s.workers.Go(work)
	}
}

// adopt returns the bucket with this name. If the store has none yet, it makes one on top of base.
func (s *Store) adopt(name string, base version) *Bucket {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b := s.buckets[name]; b != nil {
		return b
	}
	name = strings.Clone(name)
	b := &Bucket{
		store:   s,
		name:    name,
		queue:   s.Staging.Queue(name),
		polling: make(chan struct{}, 1),
		seed:    maphash.MakeSeed(),
		intents: map[string][]*Intent{},
	}
	b.base.Set(base)
	s.buckets[name] = b
	return b
}

func (s *Store) known(name string) *Bucket {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.buckets[name]
}

func (s *Store) all() []*Bucket {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.buckets), func(a, b *Bucket) int { return strings.Compare(a.name, b.name) })
}

// Bucket returns one that exists. It asks the network only about one that it has not opened, or knows to be gone.
func (s *Store) Bucket(ctx context.Context, name string) (*Bucket, error) {
	b := s.known(name)
	if b == nil {
		base, err := s.poll(ctx, strings.Clone(name), version{})
		if err != nil {
			return nil, err
		}
		if base.snapshot == nil {
			return nil, ErrNoBucket
		}
		b = s.adopt(name, base)
	} else if !b.exists() {
		if _, err := b.refresh(ctx); err != nil {
			return nil, err
		}
	}
	if !b.exists() {
		return nil, ErrNoBucket
	}
	return b, nil
}

// Create makes a bucket. Its volume follows with the next update.
func (s *Store) Create(ctx context.Context, name string) error {
	b := s.adopt(name, version{})
	if _, err := b.refresh(ctx); err != nil && !b.exists() {
		return err
	}
	b.fate.Lock()
	defer b.fate.Unlock()
	if b.exists() {
		return ErrExists
	}
	defer b.wake()
	return b.queue.SetFate(ctx, staging.OpCreate)
}

// isBucket reports whether a volume can be read, and named in a request.
func isBucket(v client.VolumeInfo) bool {
	freed := v.State == client.Expired && v.KeptUntil.IsZero()
	if freed || v.State == client.Removed || v.State == client.Unreadable {
		return false
	}
	return !strings.Contains(v.Name, "/")
}

// Names lists the buckets in order.
func (s *Store) Names(ctx context.Context) ([]string, error) {
	// A fate that is dropped meanwhile is on the ledger, but perhaps not in this reading of it.
	fates := map[string]staging.Op{}
	for _, b := range s.all() {
		fates[b.name] = b.queue.Summary().Fate
	}
	volumes, err := s.Client.List(ctx)
	for _, v := range volumes {
		if isBucket(v) && fates[v.Name] == 0 {
			fates[v.Name] = staging.OpCreate
		}
	}
	maps.DeleteFunc(fates, func(_ string, fate staging.Op) bool { return fate != staging.OpCreate })
	return slices.Sorted(maps.Keys(fates)), err
}
