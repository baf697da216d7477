package storagenode

import (
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

var errNoRoom = p2p.Full.Errorf("the node has as many deals as it can prove in a slot")

const (
	// hardDiskRead is what a read is taken to cost until it has been measured.
	hardDiskRead = 10 * time.Millisecond
	// proofReads is the arithmetic of one proof, in such reads.
	proofReads = 8
	// keptTimings are enough for their median to pass over two odd rounds.
	keptTimings = 5
	// Under minTimedPeriod a round's time says more about the scheduler than about the disk.
	minTimedPeriod = 10 * time.Second
	// promiseSlots is how long a signed deal keeps its room. An owner submits it at once; a stranger could keep a node closed.
	promiseSlots = 3
	// maxProvers bounds the memory for challenged chunks, at 8 MB each.
	maxProvers = 8
)

// provers is at least two, so that one deal is read while another is computed.
func provers() int { return min(max(runtime.GOMAXPROCS(0), 2), maxProvers) }

// A timing is how long a round took to make its proofs, and their load in reads. Sending them is no part of it.
type timing struct {
	took time.Duration
	load int
}

// scaled returns how long the round would have taken under another load, if each further read costs at least floor.
func (t timing) scaled(load int, floor time.Duration) time.Duration {
	each := t.took / time.Duration(max(t.load, 1))
	if load <= t.load {
		return each * time.Duration(load)
	}
	return t.took + time.Duration(load-t.load)*max(each, floor)
}

// A promise is a new deal that the node has signed, and the ledger may yet admit.
type promise struct {
	volume  ledger.VolumeID
	version uint64
	admitBy uint64
	load    int
}

// A room decides whether one more deal fits in half a slot. The other half is
// for a late head, a slow link, and the deals' own growth.
type room struct {
	genesis  *ledger.Genesis
	id       ledger.Identity
	maxDeals int
	// trusting says that the operator has set maxDeals. Otherwise further deals are taken
	// to lie on a hard disk, whatever was measured: fresh chunks are read from memory.
	trusting bool

	mu       sync.Mutex    // guards the fields below
	state    *ledger.State // the newest seen: an older one may lack a deal whose promise is gone
	timings  []timing
	promises map[ledger.DealID]promise
}

func (r *room) budget() time.Duration { return r.genesis.Period() / 2 }

// load returns the cost of one proof of a deal, in reads.
func (r *room) load(deal *ledger.Deal) int {
	challenged := int(min(deal.Chunks(), uint64(r.genesis.Challenged)))
	return schemeOf(deal).load(deal, challenged)
}

// measured takes note of a round, of which t.load was done.
func (r *room) measured(t timing, cutOff bool) {
	// A round that was sealed early in its work began late, which is not the disk's doing.
	if cutOff && t.took < r.budget() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.timings = append(r.timings, t)
	if len(r.timings) > keptTimings {
		r.timings = r.timings[1:]
	}
}

// forAny reports whether a new deal of any size would fit. An owner's own
// promises are left out, since it may be about to ask for one of them again.
func (r *room) forAny(state *ledger.State, owner ledger.Identity) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	isOwners := func(_ ledger.DealID, p promise) bool { return p.volume.Owner == owner }
	return r.fits(state, heaviestLoad(int(r.genesis.Challenged)), isOwners)
}

// check reports whether a new deal fits and, if it is to be signed, keeps its room until the ledger has decided.
func (r *room) check(state *ledger.State, deal *ledger.Deal, signing bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	old, promised := r.promises[deal.ID]
	stillPromised := promised && !old.lapsed(state)
	load := r.load(deal)
	fits := r.fits(state, load, func(id ledger.DealID, _ promise) bool { return id == deal.ID })
	if !fits && !stillPromised {
		return errNoRoom
	}
	if signing {
		admitBy := min(deal.Terms.AdmitBy, state.Size()+promiseSlots)
		r.promises[deal.ID] = promise{
			volume:  deal.Terms.Volume,
			version: deal.Terms.Version.Number,
			admitBy: max(old.admitBy, admitBy),
			load:    max(old.load, load),
		}
	}
	return nil
}

func (p promise) lapsed(state *ledger.State) bool {
	return state.Size() > p.admitBy || state.Version(p.volume) >= p.version
}

// fits reports whether a deal of this load fits beside those in force, and those promised that skip does not name.
// The caller holds r.mu.
func (r *room) fits(state *ledger.State, load int, skip func(ledger.DealID, promise) bool) bool {
	if r.state != nil && r.state.Size() > state.Size() {
		state = r.state
	}
	r.state = state
	maps.DeleteFunc(r.promises, func(_ ledger.DealID, p promise) bool { return p.lapsed(state) })
	held := 0
	for _, deal := range dealsOf(state, r.id) {
		held++
		load += r.load(deal)
	}
	for id, p := range r.promises {
		if !skip(id, p) {
			held++
			load += p.load
		}
	}
	if held >= r.maxDeals {
		return false
	}
	if held == 0 || r.genesis.Period() < minTimedPeriod {
		return true
	}
	return r.expected(load) <= r.budget()
}

// expected returns how long a round of this load would take. The caller holds r.mu.
func (r *room) expected(load int) time.Duration {
	if len(r.timings) == 0 {
		return time.Duration(load) * hardDiskRead
	}
	floor := hardDiskRead
	if r.trusting {
		floor = 0
	}
	times := make([]time.Duration, len(r.timings))
	for i, t := range r.timings {
		times[i] = t.scaled(load, floor)
	}
	slices.Sort(times)
	return times[(len(times)-1)/2]
}
