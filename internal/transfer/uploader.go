package transfer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
)

// Chunks coded at a time. Where columns share a node, the window is also the span over which they are shuffled.
const (
	windowChunks       = 96
	sharedWindowChunks = 192
)

// A Target is where an upload goes.
type Target struct {
	Code    *stripe.Code
	Keys    *keyring.Keys
	Holders []ledger.Identity
	// Down are sent nothing.
	Down []ledger.Identity
	// Allows, if set, reports whether the upload may go on without these nodes.
	Allows func(down []ledger.Identity) bool
	// Optional are nodes that it goes on without, whatever their failure.
	Optional []ledger.Identity
}

// An Uploader is a stripe.Sender. It codes, encrypts and tags stripes on all cores, a
// window at a time, while the next window fills and senders stream the one before.
type Uploader struct {
	target  Target
	ctx     context.Context
	cancel  context.CancelFunc
	group   *errgroup.Group
	senders map[ledger.Identity][]*sender // one for each of the ChunkShelves
	labels  *Labeller

	window   []job
	opened   time.Time  // when the window got its first stripe
	sealing  chan error // the result of the window before, until it is taken
	sealed   atomic.Uint64
	uploaded atomic.Uint64

	mu      sync.Mutex // guards target.Down and excused
	excused error
}

type job struct {
	stripe  *stripe.Stripe
	lane    stripe.Lane
	pieces  [][]byte
	columns []int         // those to send again, or nil for a new stripe
	chunks  [][]p2p.Chunk // by column, and by shelf
}

// NewUploader starts an upload, which must end with Finish.
func (t *Transfer) NewUploader(ctx context.Context, target Target) *Uploader {
	u := &Uploader{target: target, senders: map[ledger.Identity][]*sender{}, labels: NewLabeller(target.Holders)}
	u.target.Down = slices.Clone(target.Down)
	ctx, u.cancel = context.WithCancel(ctx)
	u.group, u.ctx = errgroup.WithContext(ctx)
	for _, node := range root.NodesOf(target.Holders) {
		if slices.Contains(target.Down, node) {
			continue
		}
		for _, access := range target.Keys.ChunkShelves() {
			s := &sender{transfer: t, node: node, access: access, batches: make(chan batch, 1)}
			u.senders[node] = append(u.senders[node], s)
			u.group.Go(func() error {
				if err := s.run(u.ctx); err == nil || !u.goesOnWithout(node, err) {
					return err
				}
				s.discard()
				return nil
			})
		}
	}
	return u
}

func (u *Uploader) goesOnWithout(node ledger.Identity, err error) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	down := root.NodesOf(append(slices.Clone(u.target.Down), node))
	optional := slices.Contains(u.target.Optional, node) && !errors.Is(err, ErrOffline) && !errors.Is(err, ErrUndone)
	if u.ctx.Err() != nil || !optional && (u.target.Allows == nil || !IsDown(err) || !u.target.Allows(down)) {
		return false
	}
	u.target.Down, u.excused = down, cmp.Or(u.excused, err)
	return true
}

// Excused returns the first failure that the upload went on after.
func (u *Uploader) Excused() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.excused
}

// Context ends when the upload fails, with that as its cause.
func (u *Uploader) Context() context.Context { return u.ctx }

// Down returns the nodes that the upload has gone on without.
func (u *Uploader) Down() []ledger.Identity {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clone(u.target.Down)
}

// Uploaded counts the bytes of chunks handed to the senders.
func (u *Uploader) Uploaded() uint64 { return u.uploaded.Load() }

// Send implements stripe.Sender.
func (u *Uploader) Send(s *stripe.Stripe, lane stripe.Lane, pieces [][]byte) error {
	return u.queue(job{stripe: s, lane: lane, pieces: pieces})
}

// Resend queues columns of an existing stripe, under its old labels.
func (u *Uploader) Resend(s *stripe.Stripe, columns []int, pieces [][]byte) error {
	return u.queue(job{stripe: s, pieces: pieces, columns: columns})
}

// Sealed implements stripe.Sender.
func (u *Uploader) Sealed() uint64 { return u.sealed.Load() }

func (u *Uploader) queue(j job) error {
	limit := windowChunks
	if u.labels.shuffles {
		limit = sharedWindowChunks
	}
	if len(u.window) == 0 {
		u.opened = time.Now()
	}
	// A slow source must not leave the links idle. A shuffle needs its whole window, though.
	overdue := time.Since(u.opened) > time.Second && !u.labels.shuffles
	if u.window = append(u.window, j); overdue || len(u.window)*len(u.target.Holders) >= limit {
		return u.flush()
	}
	return nil
}

func (u *Uploader) awaitWindow() (err error) {
	if u.sealing != nil {
		err, u.sealing = <-u.sealing, nil
	}
	return err
}

// flush sets the queued stripes on their way, once those before are.
func (u *Uploader) flush() error {
	if err := u.awaitWindow(); err != nil || len(u.window) == 0 {
		return err
	}
	window, result := u.window, make(chan error, 1)
	u.window, u.sealing = nil, result
	go func() { result <- u.dispatch(window) }()
	return nil
}

// Settle implements stripe.Sender.
func (u *Uploader) Settle() error {
	if err := u.flush(); err != nil {
		return err
	}
	return u.awaitWindow()
}

// Sync implements stripe.Sender.
func (u *Uploader) Sync() error {
	if err := u.Settle(); err != nil {
		return err
	}
	var waits []chan struct{}
	for _, senders := range u.senders {
		for _, s := range senders {
			waits = append(waits, make(chan struct{}))
			if err := u.hand(s, batch{synced: waits[len(waits)-1]}); err != nil {
				return err
			}
		}
	}
	for _, synced := range waits {
		select {
		case <-synced:
		case <-u.ctx.Done():
			return context.Cause(u.ctx)
		}
	}
	return nil
}

func (u *Uploader) hand(s *sender, next batch) error {
	select {
	case s.batches <- next:
		return nil
	case <-u.ctx.Done():
		return context.Cause(u.ctx)
	}
}

func (u *Uploader) dispatch(window []job) error {
	var fresh [stripe.Lanes][]*stripe.Stripe
	var count uint64
	for _, j := range window {
		if j.columns == nil {
			fresh[j.lane], count = append(fresh[j.lane], j.stripe), count+1
		}
	}
	for lane, stripes := range fresh {
		u.labels.Label(stripe.Lane(lane), stripes)
	}
	if err := parallel.First(parallel.Try(len(window), 0, func(i int) error { return u.seal(&window[i]) })); err != nil {
		return err
	}
	u.sealed.Add(count)
	batches, down := map[*sender][]p2p.Chunk{}, u.Down()
	for _, j := range window {
		for column, shelved := range j.chunks {
			if node := u.target.Holders[column]; len(shelved) > 0 && !slices.Contains(down, node) {
				for shelf, s := range u.senders[node] {
					batches[s] = append(batches[s], shelved[shelf])
					u.uploaded.Add(uint64(len(shelved[shelf].Data)))
				}
			}
		}
	}
	for s, chunks := range batches {
		// In label order, so that the order of arrival does not undo the shuffle.
		slices.SortFunc(chunks, func(a, b p2p.Chunk) int {
			return cmp.Or(bytes.Compare(a.Label.Extent[:], b.Label.Extent[:]), cmp.Compare(a.Label.Offset, b.Label.Offset))
		})
		if err := u.hand(s, batch{chunks: chunks}); err != nil {
			return err
		}
	}
	return nil
}

// seal is the last guard on the rule that no label covers two contents: an old label
// is used only for bytes that have the stripe's hash, or give the tag that the table has.
func (u *Uploader) seal(j *job) error {
	code, fresh := u.target.Code, j.columns == nil
	if !fresh {
		if err := j.stripe.CheckSum(j.pieces); err != nil {
			return err
		}
	}
	shards := code.Split(j.stripe, j.pieces...)
	if err := code.AddParity(shards); err != nil {
		return err
	}
	var columns []int
	var labels []por.Label
	var chunks [][]byte
	for column, shard := range shards {
		if label := j.stripe.Label(column); fresh || slices.Contains(j.columns, column) {
			columns, labels, chunks = append(columns, column), append(labels, label), append(chunks, code.Seal(label, shard))
		} else {
			stripe.Release(shard)
		}
	}
	j.pieces, j.chunks = nil, make([][]p2p.Chunk, len(shards))
	// A keeper passes the table's tags on, and the node holds the chunks to them.
	if !u.target.Keys.CanTag() {
		for i, column := range columns {
			tag, _ := j.stripe.Tag(column)
			j.chunks[column] = []p2p.Chunk{{Label: labels[i], Tag: tag, Data: chunks[i]}}
		}
		return nil
	}
	shelved, err := u.target.Keys.Tag(labels, chunks)
	for i := range shelved {
		j.chunks[columns[i]] = shelved[i]
		if tag := shelved[i][0].Tag; fresh {
			j.stripe.Tags = append(slices.Grow(j.stripe.Tags, (len(shelved)-i)*len(tag)), tag[:]...)
		} else if listed, known := j.stripe.Tag(columns[i]); known && listed != tag {
			return stripe.ErrMismatch
		}
	}
	return err
}

// Finish returns nil once every chunk is durable on its node. cause, if not nil, abandons the upload.
func (u *Uploader) Finish(cause error) error {
	defer u.cancel()
	if cause == nil {
		cause = u.Settle()
	}
	if cause != nil {
		u.cancel()
		_ = u.awaitWindow() // cause comes first
	}
	for _, senders := range u.senders {
		for _, s := range senders {
			close(s.batches)
		}
	}
	// A sender's failure is why the source was cancelled, if it was.
	if err := u.group.Wait(); cause == nil || errors.Is(cause, context.Canceled) && err != nil {
		return err
	}
	return cause
}
