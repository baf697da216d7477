// Package stripetest stands in for a volume's storage nodes, in memory and a whole stripe at a time.
package stripetest

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// A Held is a stripe that the nodes were sent.
type Held struct {
	stripe.Stripe
	// Lane is 0 for contents, and else which of two copies it is.
	Lane stripe.Lane
	// Serial is its place in the order of sending.
	Serial int
	// Bytes are those that were sent.
	Bytes  []byte
	labels []por.Label

	// Fetches that read ahead outlive the call that began them, so these have a lock.
	mu     sync.Mutex
	err    error
	forged bool
}

// Fail makes fetching the stripe give err. With nil, it gives the true bytes again.
func (h *Held) Fail(err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.err, h.forged = err, false
}

// Forge makes fetching the stripe give zeros.
func (h *Held) Forge() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.err, h.forged = nil, true
}

// Failing reports whether fetching the stripe gives an error.
func (h *Held) Failing() bool {
	_, err := h.read()
	return err != nil
}

func (h *Held) read() ([]byte, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.forged {
		return make([]byte, h.Length), nil
	}
	return h.Bytes, h.err
}

// ErrGone is what fetching a stripe that is not held gives.
var ErrGone = stripe.Lost(stripe.ErrUnrecoverable)

// Nodes is a stripe.Fetcher of what its senders have synced.
type Nodes struct {
	Code *stripe.Code
	// Window is how many stripes are sealed at a time.
	Window int
	// Shuffles gives each column its own order within a window.
	Shuffles bool
	// Freed is what fetching a stripe that is not held gives.
	Freed error

	random *rand.Rand
	sent   int
	used   map[por.Label]bool

	mu      sync.Mutex // guards the fields below
	held    map[por.Label]*Held
	fetches int
}

// New returns empty nodes for a valid layout.
func New(data, parity int, seed uint64) *Nodes {
	code, err := stripe.NewCode(stripe.Key{}, data, parity)
	if err != nil {
		panic(err)
	}
	return &Nodes{Code: code, Window: 5, Freed: ErrGone, random: rand.New(rand.NewPCG(seed, 0)), used: map[por.Label]bool{}, held: map[por.Label]*Held{}}
}

func keyOf(s *stripe.Stripe) por.Label {
	return por.Label{Extent: por.Extent(s.Run), Offset: s.Offsets[0]}
}

// Find returns a stripe, or nil if it is not held.
func (n *Nodes) Find(s *stripe.Stripe) *Held {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.held[keyOf(s)]
}

// All returns the stripes held, in the order of sending.
func (n *Nodes) All() []*Held {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.SortedFunc(maps.Values(n.held), func(a, b *Held) int { return cmp.Compare(a.Serial, b.Serial) })
}

// Fetches counts the fetches so far.
func (n *Nodes) Fetches() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.fetches
}

// Fetch implements stripe.Fetcher.
func (n *Nodes) Fetch(ctx context.Context, s *stripe.Stripe, underWay func()) ([][]byte, error) {
	underWay()
	n.mu.Lock()
	held := n.held[keyOf(s)]
	n.fetches++
	n.mu.Unlock()
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case held == nil || held.Length != s.Length || !slices.Equal(held.Offsets, s.Offsets):
		return nil, n.Freed
	}
	served, err := held.read()
	if err != nil {
		return nil, err
	}
	pieces := make([][]byte, n.Code.Data)
	copy(pieces, slices.Collect(slices.Chunk(served, n.Code.PieceSize(s))))
	if err := s.CheckSum(pieces); err != nil {
		return nil, stripe.Lost(err)
	}
	return pieces, nil
}

// FetchPiece implements stripe.Fetcher.
func (n *Nodes) FetchPiece(ctx context.Context, s *stripe.Stripe, column int) ([]byte, error) {
	pieces, err := n.Fetch(ctx, s, func() {})
	if err != nil {
		return nil, err
	}
	return pieces[column], nil
}

// Resend restores a stripe that is failing. It fails if the bytes are not those that the labels had.
func (n *Nodes) Resend(s *stripe.Stripe, _ []int, pieces [][]byte) error {
	held := n.Find(s)
	if held == nil || !bytes.Equal(held.Bytes, slices.Concat(pieces...)) {
		return stripe.ErrMismatch
	}
	held.Fail(nil)
	return nil
}

// Labels returns the labels of some stripes, by column.
func (n *Nodes) Labels(stripes ...*Held) []ledger.Labels {
	columns := make([]ledger.Labels, n.Code.Columns())
	for column := range columns {
		var labels []por.Label
		for _, held := range stripes {
			labels = append(labels, held.labels[column])
		}
		columns[column] = ledger.LabelsOf(labels...)
	}
	return columns
}

// Lacking returns the labels of the stripes that are failing.
func (n *Nodes) Lacking() []ledger.Labels {
	return n.Labels(slices.DeleteFunc(n.All(), func(held *Held) bool { return !held.Failing() })...)
}

// Keep frees all but these chunks. It fails unless they are whole stripes that are held.
func (n *Nodes) Keep(chunks *stripe.Set) error {
	first := chunks.Labels(0)
	n.mu.Lock()
	maps.DeleteFunc(n.held, func(_ por.Label, held *Held) bool { return !first.Contains(held.labels[0]) })
	n.mu.Unlock()
	for column, labels := range n.Labels(n.All()...) {
		if listed := chunks.Labels(column); !slices.Equal(labels, listed) {
			return fmt.Errorf("column %d lists %d chunks, which are not the %d that are held", column, listed.Count(), labels.Count())
		}
	}
	return nil
}

// Verify frees what a version does not list. It fails unless that leaves exactly the stripes that its table leads to.
func (n *Nodes) Verify(ctx context.Context, top stripe.Top) error {
	store, err := stripe.Open(ctx, n.Code, n, "", top)
	if err != nil {
		return err
	}
	if err := n.Keep(store.Chunks()); err != nil {
		return err
	}
	all := n.All()
	// A label that no stripe has keeps the walk going to the end.
	lacking, reached, listedBytes := n.Labels(all...), map[*Held]int{}, uint64(0)
	lacking[0] = lacking[0].Union(ledger.LabelsOf(por.Label{}))
	damage, err := store.Mend(ctx, stripe.Mending{Lacking: lacking, Resend: func(s *stripe.Stripe, _ []int, _ [][]byte) error {
		if reached[n.Find(s)]++; len(s.Sum) == 0 {
			listedBytes += uint64(s.Length)
		}
		return nil
	}})
	if err := cmp.Or(err, damage.Err); err != nil {
		return err
	}
	for _, held := range all {
		if reached[held] != 1 {
			return fmt.Errorf("the table leads to stripe %d of lane %d %d times", held.Serial, held.Lane, reached[held])
		}
	}
	var keptBytes uint64
	for stream := range stripe.Streams {
		for label := range ledger.Labels(store.Kept(stream)).All() {
			length, err := store.Length(ctx, stream, label.Offset)
			if err != nil {
				return err
			}
			keptBytes += uint64(length) * uint64(min(stream, 1)+1)
		}
	}
	if listedBytes != store.Bytes() || listedBytes != keptBytes {
		return fmt.Errorf("the head counts %d bytes, its numbers have %d, and the table lists %d", store.Bytes(), keptBytes, listedBytes)
	}
	return nil
}
