package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
)

// A Layout is how each stripe is coded: any Data of its Data+Parity chunks restore it.
type Layout struct{ Data, Parity int }

func (l Layout) String() string { return fmt.Sprintf("%d+%d", l.Data, l.Parity) }

func (l Layout) columns() int { return l.Data + l.Parity }

// defaultLayout returns the layout for that many storage nodes, and how many of them it uses.
func defaultLayout(nodes int) (Layout, int) {
	switch {
	case nodes >= 6:
		return Layout{4, 2}, 6
	case nodes >= 4:
		return Layout{2, 2}, 4
	case nodes == 3:
		return Layout{2, 1}, 3
	case nodes == 2:
		return Layout{1, 1}, 2
	}
	return Layout{4, 2}, 1
}

// A Candidate is a storage node that would take a deal.
type Candidate struct {
	id     ledger.Identity
	free   uint64
	record float64
}

// Candidates lists the storage nodes that offer the term, best record first.
// If there is none, the error says why.
func (t *Transfer) Candidates(ctx context.Context, term uint64) (found []Candidate, err error) {
	peers := t.Host.Find(ctx, p2p.RoleStorage)
	peers = peers[:min(len(peers), p2p.MaxStandings)]
	offers := make([]p2p.Offer, len(peers))
	errs := parallel.Try(len(peers), 32, func(i int) (err error) {
		offers[i], err = p2p.Call(ctx, t.Host, peers[i].ID, p2p.MethodOffer, t.volumeID.Owner)
		if longest := offers[i].MaxSlots; err == nil && longest < term {
			err = p2p.Denied.Errorf("its longest term is %s; ask for less with --for", units.Duration(time.Duration(longest)*t.Genesis.Period()))
		}
		return NodeError(peers[i].ID, err)
	})
	for i, peer := range peers {
		if errs[i] == nil {
			found = append(found, Candidate{id: peer.ID, free: offers[i].Free})
		}
	}
	if len(found) == 0 {
		if err := parallel.First(errs); err != nil {
			return nil, fmt.Errorf("no storage node takes the volume; %w", err)
		}
		return nil, cmp.Or(ctx.Err(), errors.New("no storage node is running on this network; start one with `stornad run --role storage`"))
	}
	t.rate(ctx, found)
	// Among equals each volume has its own order, which spreads the load and is the same on a rerun.
	slices.SortFunc(found, func(a, b Candidate) int {
		rankA, rankB := digest.Sum("placement", t.volumeID.Alias[:], a.id[:]), digest.Sum("placement", t.volumeID.Alias[:], b.id[:])
		return cmp.Or(cmp.Compare(b.record, a.record), slices.Compare(rankA[:], rankB[:]))
	})
	return found, nil
}

// rate sets each candidate's record: the median of what a few peers read from
// the ledger. That is a hint, not a proof; it only orders the choice.
func (t *Transfer) rate(ctx context.Context, candidates []Candidate) {
	nodes := make([]ledger.Identity, len(candidates))
	for i := range candidates {
		nodes[i] = candidates[i].id
	}
	peers, _ := t.Peers(ctx) // with none, all rate the same
	reports := make([][]archive.Standing, min(len(peers), 3))
	parallel.Each(len(reports), len(reports), func(i int) { reports[i], _ = peers[i].Standings(ctx, nodes) })
	reports = slices.DeleteFunc(reports, func(report []archive.Standing) bool { return report == nil })
	for i := range candidates {
		var records []float64
		for _, report := range reports {
			// A newcomer counts as 19 of 20: behind the proven, ahead of the unreliable.
			proven, missed := float64(report[i].Proven)+19, float64(report[i].Missed)+1
			records = append(records, math.Floor(100*proven/(proven+missed)))
		}
		if slices.Sort(records); len(records) > 0 {
			candidates[i].record = records[(len(records)-1)/2]
		}
	}
}

// WithRoom returns the candidates that can take that many columns of a volume.
func WithRoom(candidates []Candidate, bytes uint64, layout Layout, columns int) (nodes []ledger.Identity) {
	for _, candidate := range candidates {
		if candidate.free >= RoomFor(bytes, layout, columns) {
			nodes = append(nodes, candidate.id)
		}
	}
	return nodes
}

// RoomFor returns the space that a node needs for that many columns of a volume.
func RoomFor(bytes uint64, layout Layout, columns int) uint64 {
	column := bytes / uint64(layout.Data)
	return (column+column/16+32<<10)*uint64(columns) + por.PowersSize
}

// Place picks a layout, unless one is asked for, and a storage node for each of its columns.
func Place(candidates []Candidate, bytes uint64, asked Layout, sharing bool) (Layout, []ledger.Identity, error) {
	need := uint64(math.MaxUint64)
	for count := len(candidates); count > 0; count-- {
		layout, used := defaultLayout(count)
		if asked != (Layout{}) {
			// Sharing is the default only where there is a single node.
			if !sharing && count < asked.columns() && (len(candidates) > 1 || asked != layout) {
				if count < len(candidates) {
					break
				}
				return layout, nil, fault.Inputf("%v needs %s, and the network has %d; lower --data or --parity, or pass --share-nodes",
					asked, units.Count(asked.columns(), "storage node"), count)
			}
			layout, used = asked, min(count, asked.columns())
		}
		each := (layout.columns() + used - 1) / used
		if nodes := WithRoom(candidates, bytes, layout, each); len(nodes) >= used {
			holders := make([]ledger.Identity, layout.columns())
			for column := range holders {
				holders[column] = nodes[column%used]
			}
			return layout, holders, nil
		}
		need = min(need, RoomFor(bytes, layout, each))
	}
	return Layout{}, nil, fmt.Errorf("too few storage nodes have room: each would need %s free", units.Size(need))
}
