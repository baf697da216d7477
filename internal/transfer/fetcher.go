package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/lanes"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A Source is where one version's chunks are.
type Source struct {
	Code    *stripe.Code
	Holders []ledger.Identity
	Shelf   tree.Hash
	// Failing are asked last, and Lapsed owe nothing any more.
	Failing, Lapsed []ledger.Identity
	// Superseded, if set, reports whether the nodes were right to free the version's chunks.
	Superseded func(ctx context.Context) bool
}

// A Fetcher is a stripe.Fetcher, and learns which nodes to avoid as it goes.
type Fetcher struct {
	Source
	transfer *Transfer
	board    *lanes.Board

	mu     sync.Mutex // guards the fields below
	faults map[ledger.Identity]failedRead
	late   map[ledger.Identity]time.Time // when each was last overdue with a single piece

	looking sync.Mutex // guards the fields below, and is held while the ledger is read
	looked  time.Time
	changed bool
}

// A failedRead is a chunk that a node did not serve, and why.
type failedRead struct {
	stripe *stripe.Stripe
	column int
	err    error
}

// NewFetcher returns a fetcher for a source.
func (t *Transfer) NewFetcher(from Source) *Fetcher {
	f := &Fetcher{Source: from, transfer: t, board: lanes.New(from.Holders, from.Code.Data), faults: map[ledger.Identity]failedRead{}, late: map[ledger.Identity]time.Time{}}
	for column, node := range from.Holders {
		if slices.Contains(from.Failing, node) {
			f.board.Avoid(column, time.Now())
		}
	}
	return f
}

// chunk fetches and opens one chunk.
func (f *Fetcher) chunk(ctx context.Context, s *stripe.Stripe, column int) ([]byte, error) {
	node := f.Holders[column]
	shard, err := f.transfer.Host.Download(ctx, node, p2p.DownloadRequest{Shelf: f.Shelf, Label: s.Label(column)}, stripe.NewBuffer())
	if err == nil {
		f.transfer.heard(node)
		shard, err = f.Code.Open(s, column, shard)
	}
	if err = NodeError(node, err); errors.Is(err, p2p.NotFound) || errors.Is(err, stripe.ErrForged) || err != nil && slices.Contains(f.Lapsed, node) {
		err = goneError{err}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	switch before := f.faults[node].err; {
	case err == nil && p2p.Curable(before):
		delete(f.faults, node) // it is back
	case err != nil && ctx.Err() == nil && (before == nil || p2p.Curable(before)):
		f.faults[node] = failedRead{s, column, err}
	}
	return shard, err
}

// A piece that takes longer than pieceWait is rebuilt from the rest of its stripe, and so are that node's next ones for a while.
const pieceWait, lateFor = 3 * time.Second, time.Minute

// FetchPiece implements stripe.Fetcher. It asks the one node that has the piece, unless that has been failing.
func (f *Fetcher) FetchPiece(ctx context.Context, s *stripe.Stripe, column int) ([]byte, error) {
	node := f.Holders[column]
	f.mu.Lock()
	sound := f.Code.Data > 1 && len(s.Sum) == 0 && f.faults[node].err == nil && time.Since(f.late[node]) > lateFor && !slices.Contains(f.Failing, node)
	f.mu.Unlock()
	if sound {
		brief, cancel := context.WithTimeout(ctx, pieceWait)
		shard, err := f.chunk(brief, s, column)
		if cancel(); err == nil {
			return shard[:min(len(shard), max(int(s.Length)-column*len(shard), 0))], nil
		}
		f.mu.Lock()
		f.late[node] = time.Now()
		f.mu.Unlock()
	}
	pieces, err := f.Fetch(ctx, s, func() {})
	if err != nil {
		return nil, err
	}
	return pieces[column], nil
}

// Fetch implements stripe.Fetcher.
func (f *Fetcher) Fetch(ctx context.Context, s *stripe.Stripe, underWay func()) ([][]byte, error) {
	shards, o := make([][]byte, f.Code.Columns()), outage{Transfer: f.transfer}
	for tries := 1; ; tries++ {
		failures := f.gather(ctx, s, shards, underWay)
		if err := ctx.Err(); err != nil {
			return nil, err
		} else if len(failures) == 0 {
			break
		}
		passing, refused := map[ledger.Identity]error{}, false
		for column, err := range failures {
			if p2p.Curable(err) {
				passing[f.Holders[column]] = err
			} else if !isGone(err) {
				refused = true
			}
		}
		if slices.ContainsFunc(slices.Collect(maps.Values(failures)), isGone) && f.superseded(ctx) {
			return nil, stripe.ErrSuperseded
		}
		// A node that cannot read its disk gets a second try; a lying one does not.
		if f.beyondRepair(failures) || (!refused || tries > 1) && !o.wait(ctx, passing) {
			return nil, cmp.Or(ctx.Err(), f.hole(failures, &o))
		}
	}
	pieces, err := f.Code.Join(s, shards)
	if err != nil {
		return nil, stripe.Lost(err)
	}
	return pieces, nil
}

// A goneError is a failure that asking again will not cure.
type goneError struct{ error }

func (e goneError) Unwrap() error { return e.error }

func isGone(err error) bool { return errors.As(err, new(goneError)) }

func (f *Fetcher) beyondRepair(failures map[int]error) bool {
	gone := 0
	for _, err := range failures {
		if isGone(err) {
			gone++
		}
	}
	return gone > f.Code.Parity
}

// hole says why a stripe cannot be had, and whether that is for good.
func (f *Fetcher) hole(byColumn map[int]error, o *outage) error {
	final := f.beyondRepair(byColumn)
	var failures []error
	for _, column := range slices.Sorted(maps.Keys(byColumn)) {
		failures = append(failures, byColumn[column])
	}
	cause := failures[slices.IndexFunc(failures, func(err error) bool { return isGone(err) == final })]
	// Without a link every other stripe would fail too, and none of them is to blame.
	if !final && p2p.Curable(cause) && errors.Is(o.explain(cause), ErrOffline) {
		return ErrOffline
	}
	err := fmt.Errorf("%w: a stripe needs %d of its %d chunks, and %d failed (%w)", stripe.ErrUnrecoverable, f.Code.Data, f.Code.Columns(), len(failures), cause)
	if final {
		return stripe.Lost(err)
	}
	return &stripe.Hole{Err: err}
}

// superseded goes by a reading of the ledger that began after the caller's failure.
func (f *Fetcher) superseded(ctx context.Context) bool {
	failed := time.Now()
	f.looking.Lock()
	defer f.looking.Unlock()
	if f.Superseded != nil && !f.changed && !f.looked.After(failed) {
		began := time.Now()
		if f.changed = f.Superseded(ctx); ctx.Err() == nil {
			f.looked = began
		}
	}
	return f.changed
}

// Warn tells the owner about the nodes that were worked around.
func (f *Fetcher) Warn(ctx context.Context) {
	nodes := root.NodesOf(f.Holders)
	for _, err := range parallel.Try(len(nodes), len(nodes), func(i int) error { return f.lastingFault(ctx, nodes[i]) }) {
		if err != nil && ctx.Err() == nil {
			f.transfer.Notify("%v; the other nodes made up for it, and `stornad repair` restores the margin", err)
		}
	}
}

// rechecks allows for a crowded link, which may starve the first as well.
const rechecks = 2

// lastingFault asks again for a chunk whose failure may have passed: the others may have finished before the node's next turn.
func (f *Fetcher) lastingFault(ctx context.Context, node ledger.Identity) error {
	heard := f.transfer.contact(node, func(*contact) {}).heard
	for tries := 0; ; tries++ {
		f.mu.Lock()
		failed := f.faults[node]
		f.mu.Unlock()
		// Only a node that has answered is worth the wait for another dial, and only once.
		down := errors.Is(failed.err, p2p.ErrUnreachable) && (!heard || tries > 0)
		if !p2p.Curable(failed.err) || isGone(failed.err) || down || tries == rechecks {
			return failed.err
		}
		shard, _ := f.chunk(ctx, failed.stripe, failed.column) // it notes the outcome
		stripe.Release(shard)
	}
}

// TestRead fetches a chunk of each stripe from a node, other than those it admits to lacking. Holding data is not serving it.
func (f *Fetcher) TestRead(ctx context.Context, node ledger.Identity, stripes []*stripe.Stripe, lacking ledger.Labels) error {
	var columns []int
	for column, holder := range f.Holders {
		if holder == node {
			columns = append(columns, column)
		}
	}
	read := map[por.Label]bool{}
	for _, s := range stripes {
		column := columns[rand.IntN(len(columns))]
		label := s.Label(column)
		// Samples of a small volume repeat, and a second read shows nothing new.
		if lacking.Contains(label) || read[label] {
			continue
		}
		read[label] = true
		err := f.transfer.Persist(ctx, node, func() error {
			shard, err := f.chunk(ctx, s, column)
			stripe.Release(shard)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
