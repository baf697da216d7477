package ledger

import (
	"errors"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// The formats of a ledger. Its genesis gives the first, and an Amendment can raise it.
const (
	// Format is the first format. Only ledgers that an early release founded have it.
	Format = 1
	// NewestFormat has tallies and volumes' states. Whoever seals such a ledger gives Contents.Tallies.
	NewestFormat = 2
)

// Bounds that hold on every network.
const (
	MinPeriod      = 100 * time.Millisecond
	MaxPeriod      = 24 * time.Hour
	MaxName        = 255     // bytes in the name of a network or a volume
	MaxTimeNodes   = 9       // in one roster
	MaxRosters     = 1000    // changes of time nodes over a ledger's life
	MaxVolumeDeals = 32      // deals in force for one volume
	MaxManifest    = 4 << 10 // bytes in a revision's pointer to the manifest
	MaxChallenged  = 1024    // chunks in a challenge
	maxMillis      = 1 << 45 // the year 3084; keeps all arithmetic on times in range
	maxSlots       = 1 << 45
)

// DefaultPeriod is the length of a slot unless the founder picks another.
const DefaultPeriod = 5 * time.Minute

// Limits caps what a ledger admits. A founder may set them lower than
// DefaultLimits, but not higher: every slot must fit into one message.
type Limits struct {
	_           struct{} `cbor:",toarray"`
	Deals       uint32   `json:"deals"`        // in force at once, each counted by its Weight
	Ranges      uint32   `json:"ranges"`       // label ranges or segments in one deal
	RecordBytes uint32   `json:"record_bytes"` // of revisions in one slot
}

// DefaultLimits returns the highest limits that a network can have.
func DefaultLimits() Limits { return Limits{Deals: 50_000, Ranges: 1 << 16, RecordBytes: 16 << 20} }

// A Genesis founds a ledger. All of it goes into the network's ID.
type Genesis struct {
	_           struct{}   `cbor:",toarray"`
	Format      uint64     `json:"format"`
	Name        string     `json:"name"`
	FoundedMS   uint64     `json:"founded_ms"` // Unix time
	PeriodMS    uint64     `json:"period_ms"`
	WorkLeaves  uint64     `json:"work_leaves"`
	ChainLength uint32     `json:"chain_length"`
	Openings    uint32     `json:"openings"`
	Challenged  uint32     `json:"challenged_chunks"`
	Limits      Limits     `json:"limits"`
	Admin       Identity   `json:"admin"`
	TimeNodes   []Identity `json:"time_nodes"`
}

// NewGenesis returns a genesis of the newest format, with the default parameters and the least
// work. A founder then sets WorkLeaves to what its hardware does in a period.
func NewGenesis(name string, founded time.Time, period time.Duration, admin Identity, timeNodes ...Identity) *Genesis {
	return &Genesis{
		Format:      NewestFormat,
		Name:        name,
		FoundedMS:   uint64(founded.UnixMilli()),
		PeriodMS:    uint64(period.Milliseconds()),
		WorkLeaves:  1,
		ChainLength: 4096,
		Openings:    128,
		Challenged:  64,
		Limits:      DefaultLimits(),
		Admin:       admin,
		TimeNodes:   slices.SortedFunc(slices.Values(timeNodes), Identity.Compare),
	}
}

// Check reports whether a ledger can run on g. Nothing else in this package
// may be given a genesis that fails it.
func (g *Genesis) Check() error {
	if err := codec.CheckVersion("genesis", g.Format, NewestFormat); err != nil && g.Format != Format {
		return err
	}
	most := DefaultLimits()
	switch {
	case CheckName(g.Name) != nil:
		return CheckName(g.Name)
	case g.FoundedMS >= maxMillis:
		return errors.New("founded_ms is not a plausible time")
	case g.PeriodMS < uint64(MinPeriod.Milliseconds()) || g.PeriodMS > uint64(MaxPeriod.Milliseconds()):
		return errors.New("the period must be between 100ms and 24h")
	case g.Challenged < 1 || g.Challenged > MaxChallenged:
		return fmt.Errorf("challenged_chunks must be 1 to %d", MaxChallenged)
	case g.Limits.Deals < 1 || g.Limits.Deals > most.Deals:
		return fmt.Errorf("the limit on deals must be 1 to %d", most.Deals)
	case g.Limits.Ranges < 1 || g.Limits.Ranges > most.Ranges:
		return fmt.Errorf("the limit on ranges must be 1 to %d", most.Ranges)
	case g.Limits.RecordBytes < 1 || g.Limits.RecordBytes > most.RecordBytes:
		return fmt.Errorf("the limit on record_bytes must be 1 to %d", most.RecordBytes)
	case !validMembers(g.TimeNodes):
		return fmt.Errorf("time_nodes must list 1 to %d different nodes, in the order of their keys", MaxTimeNodes)
	}
	return g.Work().Check()
}

// CheckName reports whether a network or a volume may have this name.
func CheckName(name string) error {
	if name == "" || len(name) > MaxName || !utf8.ValidString(name) {
		return fmt.Errorf("a name must be 1 to %d bytes of UTF-8 text", MaxName)
	}
	return nil
}

// ID returns the network's ID.
func (g *Genesis) ID() CID { return cidOf(g) }

// CheckNetwork reports whether a file that names a network is for this one.
func (g *Genesis) CheckNetwork(named CID) error {
	if named != g.ID() {
		return fmt.Errorf("the file is for network %s, not for %q; pass that network's file with --network", named, g.Name)
	}
	return nil
}

// Period returns the least time between two slots.
func (g *Genesis) Period() time.Duration { return time.Duration(g.PeriodMS) * time.Millisecond }

// Slots returns the number of slots that last at least d.
func (g *Genesis) Slots(d time.Duration) uint64 { return uint64((d + g.Period() - 1) / g.Period()) }

// Patience is how far a head's time may lie from a clock and still be current.
func (g *Genesis) Patience() time.Duration { return max(3*g.Period(), time.Minute) }

// Work returns the parameters of the proof of elapsed time, until an amendment changes them. See Charter.Work.
func (g *Genesis) Work() poet.Params {
	return poet.Params{Leaves: g.WorkLeaves, ChainLength: g.ChainLength, Openings: int(g.Openings)}
}

// Seed returns the seed of a slot, given the root over all slots before it.
func (g *Genesis) Seed(slot uint64, before tree.Hash) tree.Hash {
	id := g.ID()
	return digest.Sum("seed", id[:], digest.Uint64(slot), before[:])
}
