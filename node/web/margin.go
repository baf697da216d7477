package web

import (
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
)

// A margin says whether the last slot shows that a deal's volume can be restored.
type margin struct {
	Nodes int `json:"nodes"`
	// Needed is nil if the volume does not say.
	Needed *int `json:"needed"`
	// Proving counts the deals in force that hold all their chunks, and did not miss the last slot.
	Proving int `json:"proving"`
}

// Short reports whether too few deals are known to be proving.
func (m margin) Short() bool { return m.Needed != nil && m.Proving < *m.Needed }

// marginOf returns nil for a volume that has no deal in force.
func (s *server) marginOf(v archive.View, volume ledger.VolumeID) (*margin, error) {
	var deals []*ledger.Deal
	var newest *ledger.Terms
	for _, deal := range v.State.Deals() {
		if deal.Terms.Volume == volume {
			if deals = append(deals, deal); newest == nil || deal.Terms.Version.Number > newest.Version.Number {
				newest = &deal.Terms
			}
		}
	}
	if newest == nil {
		return nil, nil
	}
	m := &margin{Nodes: len(deals)}
	q, stated := quorum.Read(newest.Manifest, newest.Version.Number)
	if stated {
		m.Nodes, m.Needed = q.Nodes, &q.Needed
	}
	for _, deal := range quorum.Whole(q, deals, func(d *ledger.Deal) uint64 { return d.Terms.Version.Number }) {
		missed, err := s.Store.Missed(deal.ID, kept(v, 1))
		if err != nil {
			return nil, err
		}
		if len(missed) == 0 {
			m.Proving++
		}
	}
	return m, nil
}
