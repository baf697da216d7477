package web

import (
	"slices"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/audit"
)

// custodyOf returns the keepers and the lock that a volume has now.
func custodyOf(v archive.View, volume ledger.VolumeID) audit.Custody {
	if v.Head == nil {
		return audit.Custody{Keepers: []audit.Keeper{}}
	}
	return audit.CustodyOf(new(v.State.Volume(volume).State.Custody), v.Head)
}

// joinedLater reports whether a deal opened after another that its volume still has, as one that takes over a share does.
func joinedLater(v archive.View, volume ledger.VolumeID, life ledger.Span) bool {
	return slices.ContainsFunc(v.State.Volume(volume).State.Deals, func(h ledger.Holding) bool { return h.Life.From < life.From })
}

// A succession links a deal to those that closed as it opened, and that opened as it closed.
type succession struct {
	Replaces   []ledger.DealID `json:"replaces"`
	ReplacedBy []ledger.DealID `json:"replaced_by"`
}

func (s *server) successionOf(deal ledger.DealID, life ledger.Span, newest *ledger.Admission) (links succession, err error) {
	links.ReplacedBy = []ledger.DealID{}
	links.Replaces, err = s.revisedWith(deal, life.From-1, (*ledger.Terms).Closes)
	if err == nil && newest.Revision.Terms.Closes() {
		links.ReplacedBy, err = s.revisedWith(deal, newest.Slot, func(t *ledger.Terms) bool { return t.Number == 0 })
	}
	return links, err
}

// revisedWith returns the deals that match, of the update that revised a deal in a slot.
func (s *server) revisedWith(deal ledger.DealID, slot uint64, matches func(*ledger.Terms) bool) ([]ledger.DealID, error) {
	deals, signed, network := []ledger.DealID{}, s.Store.View().Signed(), s.genesis.ID()
	if slot >= signed {
		return deals, nil
	}
	run, err := s.Store.Run(archive.RunRequest{Size: signed, From: slot, Count: 1, OutlinesOnly: true})
	if err != nil {
		return nil, err
	}
	for _, update := range run.Slots[0].Outline.Updates {
		if !slices.ContainsFunc(update, func(r ledger.Revision) bool { return r.Terms.Deal(network) == deal }) {
			continue
		}
		for i := range update {
			if terms := &update[i].Terms; matches(terms) {
				deals = append(deals, terms.Deal(network))
			}
		}
	}
	return deals, nil
}
