package transfer

import (
	"context"
	"slices"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/segment"
)

// A Listing is what the ledger has of a deal's chunks: their labels, or the table of their segments.
type Listing struct {
	Labels ledger.Labels
	Table  segment.Table
}

// Listings has one for each storage node.
type Listings map[ledger.Identity]Listing

// ListingOf returns a deal's own.
func ListingOf(deal *ledger.Deal) Listing { return Listing{deal.Labels, deal.Table} }

// Ranges counts the ranges or segments.
func (l Listing) Ranges() int { return len(l.Labels) + len(l.Table) }

// Equal reports whether both list the same in the same way.
func (l Listing) Equal(other Listing) bool {
	return slices.Equal(l.Labels, other.Labels) && slices.Equal(l.Table, other.Table)
}

// Holdings is the labels that each storage node is to hold.
type Holdings map[ledger.Identity]ledger.Labels

// HoldingsOf returns the labels of a set of chunks, by storage node.
func HoldingsOf(holders []ledger.Identity, chunks *stripe.Set) Holdings {
	all := Holdings{}
	for column, node := range holders {
		all[node] = all[node].Union(chunks.Labels(column))
	}
	return all
}

// ByColumn returns those of the labels that are in a set of chunks.
func (h Holdings) ByColumn(holders []ledger.Identity, chunks *stripe.Set) []ledger.Labels {
	columns := make([]ledger.Labels, len(holders))
	for column, node := range holders {
		columns[column] = chunks.Labels(column).Intersect(h[node])
	}
	return columns
}

// Count returns the labels of all nodes together.
func (h Holdings) Count() (count uint64) {
	for _, labels := range h {
		count += labels.Count()
	}
	return count
}

// Minus returns each node's labels that it does not have in other.
func (h Holdings) Minus(other Holdings) Holdings {
	rest := Holdings{}
	for node, labels := range h {
		rest[node] = labels.Minus(other[node])
	}
	return rest
}

// Intersect returns each node's labels that it has in other too.
func (h Holdings) Intersect(other Holdings) Holdings { return h.Minus(h.Minus(other)) }

type indexing struct {
	*Transfer
	deals  []*ledger.Deal
	keys   *keyring.Keys
	before Holdings
}

// Sent counts the segments uploaded, and their bytes.
type Sent struct{ Segments, Bytes uint64 }

// List lists a volume's next version, and gives its nodes the segments that they lack. before is what the deals hold now, as far as that is known.
func (t *Transfer) List(ctx context.Context, k *keyring.Keys, deals []*ledger.Deal, before, wanted Holdings) (lists Listings, total Sent, err error) {
	x, lists := indexing{t, deals, k, before}, Listings{}
	var nodes []ledger.Identity
	for node, labels := range wanted {
		if x.keys.Scheme == ledger.SchemeSegmented {
			lists[node], nodes = Listing{Table: x.table(node, labels)}, append(nodes, node)
		} else {
			lists[node] = Listing{Labels: labels}
		}
	}
	each := make([]Sent, len(nodes))
	err = parallel.First(parallel.Try(len(nodes), len(nodes), func(i int) error {
		return x.supply(ctx, nodes[i], lists[nodes[i]].Table, wanted[nodes[i]], &each[i])
	}))
	for _, s := range each {
		total.Segments, total.Bytes = total.Segments+s.Segments, total.Bytes+s.Bytes
	}
	return lists, total, err
}

func (x indexing) oldTable(node ledger.Identity) segment.Table {
	for _, deal := range x.deals {
		if deal.Terms.Provider == node {
			return deal.Table
		}
	}
	return nil
}

// table edits the deal's table where it can. The node will keep exactly the
// chunks that the result lists, so the old one must be what it is taken for.
func (x indexing) table(node ledger.Identity, labels ledger.Labels) segment.Table {
	old, before := x.oldTable(node), x.before[node]
	if !old.Lists(before) {
		old, before = nil, nil
	}
	return old.Apply(before.Edits(labels), labels)
}

func (x indexing) supply(ctx context.Context, node ledger.Identity, table segment.Table, labels ledger.Labels, count *Sent) error {
	access := x.keys.Shelves[1]
	missing, err := x.Missing(ctx, node, ledger.SegmentLabels(table), access)
	if err != nil {
		return err
	}
	return x.SendAll(ctx, node, access, func(send func(p2p.Chunk) error) error {
		var start uint64
		for _, s := range table {
			if missing.Contains(s.Label()) {
				signed := x.keys.Index.Sign(s.LabelsAt(labels, start))
				if err := send(p2p.Chunk{Label: s.Label(), Data: signed}); err != nil {
					return err
				}
				count.Segments, count.Bytes = count.Segments+1, count.Bytes+uint64(len(signed))
			}
			start += uint64(s.Size)
		}
		return nil
	})
}
