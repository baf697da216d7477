package bloblog

import (
	"context"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/stripe"
)

// Blobs are sealed on every core, in batches, within a bound on the bytes that wait.
const batchBytes, queuedBytes = 128 << 10, 6 << 20

// Tuning trades memory for time, and has no bearing on the format.
type Tuning struct {
	// Spill is how many entries wait in memory for a run.
	Spill int
	// Sorted bounds the entries in memory while they are put in the order of their places.
	Sorted int
	// Bulk is how many blobs are marked in one pass over the index.
	Bulk int
	// Filter is how many blobs make a put long enough for a filter to be worth its memory.
	Filter uint64
}

var defaultTuning = Tuning{Spill: 200_000, Sorted: 300_000, Bulk: 8_000_000, Filter: 2_000_000}

// Tune replaces the defaults. The numbers must be positive.
func (l *Log) Tune(t Tuning) { l.tuning = t }

// writing is the part of a Log that makes its next version.
type writing struct {
	// Compression applies to the blobs that are added.
	Compression Compression
	// Placed, if set, is told where each new blob of contents goes, before its last stripe is sent.
	Placed func(ID, stripe.Place) error
	// Reused, if set, is told where each blob lies that is not added because the index has it.
	Reused func(context.Context, stripe.Place) error
	// Claim, if set, is told where a blob lies before it counts as stored. It may drop those stripes from the store.
	Claim func(context.Context, stripe.Place) error

	fresh    map[ID]stripe.Place // a blob that is still queued has the zero place
	tuning   Tuning
	frozen   int // the first runs, which no merge may take in
	batch    *batch
	queue    []*batch
	queued   int
	added    uint64
	filter   filter
	inFilter map[*run]bool
}

type batch struct {
	blobs []queuedBlob
	bytes int
	done  chan struct{}
}

type queuedBlob struct {
	id     ID
	stream stripe.Stream
	data   []byte
}

func streamOf(metadata bool) stripe.Stream {
	if metadata {
		return metadataStream
	}
	return contentsStream
}

// Grew reports whether any blob has been added.
func (l *Log) Grew() bool { return l.added > 0 || len(l.fresh) > 0 }

// Has reports whether a blob is stored. One that the index has lost is not.
func (l *Log) Has(ctx context.Context, id ID) (bool, error) { return l.has(ctx, id, nil) }

func (l *Log) has(ctx context.Context, id ID, indexed func(context.Context, stripe.Place) error) (bool, error) {
	place, isFresh := l.fresh[id]
	if isFresh && place.Length == 0 {
		return true, nil
	}
	// A blob that was adopted may have been given up since.
	if isFresh && l.holds(place) {
		return l.claim(ctx, place)
	}
	found, err := l.search(ctx, id)
	if errors.Is(err, stripe.ErrDropped) {
		return false, nil
	} else if err == nil && indexed != nil {
		err = indexed(ctx, found.place)
	}
	if err != nil {
		return false, err
	}
	return l.claim(ctx, found.place)
}

// claim reports whether the store still has a place once Claim has been told of it.
func (l *Log) claim(ctx context.Context, place stripe.Place) (bool, error) {
	if l.Claim == nil {
		return true, nil
	}
	err := l.Claim(ctx, place)
	return err == nil && l.holds(place), err
}

// HasContents reports whether a blob of contents with these bytes is stored, needed or not.
func (l *Log) HasContents(ctx context.Context, data []byte) (bool, error) {
	return l.Has(ctx, l.keys.name(contentsStream, data))
}

// Add stores a blob, unless it is there.
func (l *Log) Add(ctx context.Context, metadata bool, data []byte) (ID, error) {
	if len(data) > MaxBlob {
		return ID{}, fmt.Errorf("a blob has %d bytes, over the limit of %d", len(data), MaxBlob)
	}
	blob := queuedBlob{stream: streamOf(metadata)}
	blob.id = l.keys.name(blob.stream, data)
	if stored, err := l.has(ctx, blob.id, l.Reused); stored || err != nil {
		return blob.id, err
	}
	if l.batch == nil {
		l.batch = &batch{done: make(chan struct{})}
	}
	blob.data, l.fresh[blob.id] = frame(data), stripe.Place{}
	l.batch.blobs, l.batch.bytes = append(l.batch.blobs, blob), l.batch.bytes+len(blob.data)
	if l.batch.bytes < batchBytes && len(l.fresh) < l.tuning.Spill {
		return blob.id, nil
	}
	if err := l.drain(ctx, queuedBytes); err != nil {
		return blob.id, err
	}
	return blob.id, l.spill(ctx)
}

// drain appends the batches that are sealed, and waits for others until at most that many bytes are queued.
func (l *Log) drain(ctx context.Context, most int) error {
	if b, how := l.batch, l.Compression; b != nil {
		l.batch, l.queue, l.queued = nil, append(l.queue, b), l.queued+b.bytes
		go func() {
			defer close(b.done)
			for i := range b.blobs {
				b.blobs[i].data = l.keys.seal(b.blobs[i].id, b.blobs[i].data, how)
			}
		}()
	}
	for len(l.queue) > 0 {
		b := l.queue[0]
		select {
		case <-b.done:
		default:
			if l.queued <= most {
				return nil
			}
			<-b.done
		}
		l.queue[0], l.queue, l.queued = nil, l.queue[1:], l.queued-b.bytes
		for _, blob := range b.blobs {
			if err := l.append(ctx, blob); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

func (l *Log) append(ctx context.Context, blob queuedBlob) error {
	place := l.store.NextPlace(blob.stream, len(blob.data))
	l.fresh[blob.id], l.added = place, l.added+1
	if blob.stream == contentsStream && l.Placed != nil {
		if err := l.Placed(blob.id, place); err != nil {
			return err
		}
	}
	return l.store.Append(ctx, blob.stream, blob.data)
}

func (l *Log) spill(ctx context.Context) error {
	if len(l.fresh) < l.tuning.Spill {
		return nil
	}
	if l.filter == nil && l.added >= l.tuning.Filter {
		l.filter, l.inFilter = make(filter, filterWords), map[*run]bool{}
	}
	return l.flushIndex(ctx, len(l.runs))
}

// AddSealed stores a blob that is not there yet, as another log with the same key has it. The bytes must never change.
func (l *Log) AddSealed(ctx context.Context, id ID, metadata bool, sealed []byte) error {
	if err := l.append(ctx, queuedBlob{id, streamOf(metadata), sealed}); err != nil {
		return err
	}
	return l.spill(ctx)
}

// Adopt indexes a blob that an earlier attempt sent, if the store has taken up all of its stripes.
// A blob that is stored already keeps its place, so those stripes can be dropped again at no cost to any snapshot.
func (l *Log) Adopt(ctx context.Context, id ID, place stripe.Place) error {
	if place.Stream != contentsStream || !l.holds(place) {
		return nil
	}
	stored, err := l.Has(ctx, id)
	if stored || err != nil {
		return err
	}
	l.fresh[id], l.added = place, l.added+1
	return l.spill(ctx)
}

// Flush ends the stripes being filled, and indexes every blob.
func (l *Log) Flush(ctx context.Context) error {
	err := l.drain(ctx, 0)
	for _, stream := range []stripe.Stream{contentsStream, metadataStream} {
		if err == nil {
			err = l.store.Cut(ctx, stream)
		}
	}
	if err != nil {
		return err
	}
	return l.flushIndex(ctx, l.firstRunIn(nil))
}

// Commit makes the next version, with a root for the layer above.
func (l *Log) Commit(ctx context.Context, root []byte) (stripe.Top, error) {
	if err := l.Flush(ctx); err != nil {
		return stripe.Top{}, err
	}
	n := note{Root: root}
	for _, r := range l.runs {
		n.Runs = append(n.Runs, *r)
	}
	l.root = root
	return l.store.Commit(ctx, l.keys.seal(ID{}, frame(codec.Encode(n)), Off))
}
