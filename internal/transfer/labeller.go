package transfer

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// A Labeller gives new stripes their labels, in runs that have never been used.
type Labeller struct {
	columns  int
	shuffles bool
	lanes    [stripe.Lanes]struct {
		run  stripe.Run
		next uint32
	}
}

// NewLabeller returns one for a volume on these nodes.
func NewLabeller(holders []ledger.Identity) *Labeller {
	return &Labeller{columns: len(holders), shuffles: len(root.NodesOf(holders)) < len(holders)}
}

// Label gives stripes a lane's next offsets. A node with several columns gets each in a secret
// order, so that it cannot tell which chunks it would have to drop together to destroy a stripe.
func (l *Labeller) Label(lane stripe.Lane, stripes []*stripe.Stripe) {
	at, orders := &l.lanes[lane], 1
	if at.next == 0 || uint64(at.next)+uint64(len(stripes)) >= math.MaxUint32 {
		at.run, at.next = stripe.NewRun(), 0
	}
	if l.shuffles {
		orders, stripes = l.columns, slices.Clone(stripes)
	}
	for range orders {
		if l.shuffles {
			rand.Shuffle(len(stripes), func(i, j int) { stripes[i], stripes[j] = stripes[j], stripes[i] }) // ChaCha8, keyed by the system
		}
		for i, s := range stripes {
			s.Run, s.Offsets = at.run, append(s.Offsets, at.next+uint32(i))
		}
	}
	at.next += uint32(len(stripes))
}

// A Rehearsal is a stripe.Sender that sends nothing, and counts the bytes that it would have.
type Rehearsal struct {
	code   *stripe.Code
	labels *Labeller
	sealed uint64
	// Bytes includes parity.
	Bytes uint64
}

// NewRehearsal returns one for a code.
func NewRehearsal(code *stripe.Code) *Rehearsal {
	return &Rehearsal{code: code, labels: &Labeller{columns: code.Columns()}}
}

// Send implements stripe.Sender.
func (r *Rehearsal) Send(s *stripe.Stripe, lane stripe.Lane, _ [][]byte) error {
	r.labels.Label(lane, []*stripe.Stripe{s})
	s.Tags = make([]byte, r.code.Columns()*por.TagSize)
	r.sealed, r.Bytes = r.sealed+1, r.Bytes+uint64(r.code.Columns()*r.code.ChunkSize(s))
	return nil
}

// Sealed implements stripe.Sender.
func (r *Rehearsal) Sealed() uint64 { return r.sealed }

// Settle implements stripe.Sender.
func (*Rehearsal) Settle() error { return nil }

// Sync implements stripe.Sender.
func (*Rehearsal) Sync() error { return nil }
