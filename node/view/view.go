// Package view is the ledger's records as people and scripts see them, on the
// command line, in the API and on the dashboard.
package view

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/segment"
	"github.com/storna/storna/proofs/tree"
)

// A Head is a signed head.
type Head struct {
	Network   string            `json:"network"`
	NetworkID ledger.CID        `json:"network_id"`
	Slots     uint64            `json:"slots"`
	Root      tree.Hash         `json:"root"`
	Time      time.Time         `json:"time"`
	TimeNodes []ledger.Identity `json:"time_nodes"`
	Note      string            `json:"note"`
	// Format and WorkLeaves are those of the open slot.
	Format     uint64      `json:"format"`
	WorkLeaves uint64      `json:"work_leaves"`
	Amendments []Amendment `json:"amendments"`
}

// NewHead returns the view of a head.
func NewHead(g *ledger.Genesis, head *ledger.Head) Head {
	charter := ledger.Charter{Genesis: g, Amendments: head.Tip.Amendments}
	return Head{
		g.Name, g.ID(), head.Size, head.Root, head.Time, head.Members, string(head.Tip.Note),
		charter.Format(head.Size), charter.Work(head.Size).Leaves, newAmendments(charter.Amendments),
	}
}

// An Amendment is a change of format or work, from a slot on.
type Amendment struct {
	CID        ledger.CID `json:"cid"`
	Slot       uint64     `json:"slot"`
	Format     uint64     `json:"format"`
	WorkLeaves uint64     `json:"work_leaves"`
}

func newAmendments(amendments []ledger.Amendment) []Amendment {
	views := make([]Amendment, len(amendments))
	for i, a := range amendments {
		views[i] = Amendment{a.CID(), a.Slot, a.Format, a.WorkLeaves}
	}
	return views
}

// Summary words the amendment.
func (a Amendment) Summary() string {
	return fmt.Sprintf("format %d and %d leaves of work from slot %d on", a.Format, a.WorkLeaves, a.Slot)
}

// A Slot is a sealed slot.
type Slot struct {
	Number     uint64      `json:"slot"`
	CID        ledger.CID  `json:"cid"`
	Time       time.Time   `json:"time"`
	Work       tree.Hash   `json:"work"`
	Entries    []Entry     `json:"entries"`
	Revisions  []Revision  `json:"revisions"`
	Rosters    []Roster    `json:"rosters"`
	Amendments []Amendment `json:"amendments"`
}

// An Entry is one deal's result in a slot.
type Entry struct {
	Deal     ledger.DealID `json:"deal"`
	Revision uint64        `json:"revision"`
	Proven   bool          `json:"proven"`
	// Recorded says that a delegated deal answered, which only a key can verify.
	Recorded bool `json:"recorded"`
}

// Result words the entry.
func (e Entry) Result() string {
	switch {
	case e.Proven:
		return "proven"
	case e.Recorded:
		return "recorded"
	}
	return "missed"
}

// A Revision is one link of a deal's chain.
type Revision struct {
	CID      ledger.CID      `json:"cid"`
	Deal     ledger.DealID   `json:"deal"`
	Number   uint64          `json:"revision"`
	Admitted uint64          `json:"admitted"`
	Owner    ledger.Identity `json:"owner"`
	Provider ledger.Identity `json:"provider"`
	Version  uint64          `json:"version"`
	End      uint64          `json:"end"` // 0 if it closes the deal
	Full     bool            `json:"full_list"`
	Added    uint64          `json:"added_chunks"`
	Dropped  uint64          `json:"dropped_chunks"`
	Scheme   ledger.SchemeID `json:"scheme"`
	// A segmented deal's revision changes segments. It counts the chunks of those that it adds, and no dropped ones.
	AddedSegments   uint64 `json:"added_segments"`
	DroppedSegments uint64 `json:"dropped_segments"`
	// Keeper is set if one signed in the owner's place.
	Keeper ledger.Identity `json:"keeper,omitzero"`
}

// NewRevision returns the view of a revision that a slot admitted.
func NewRevision(g *ledger.Genesis, r *ledger.Revision, slot uint64) Revision {
	t := &r.Terms
	v := Revision{
		CID: r.CID(), Deal: t.Deal(g.ID()), Number: t.Number, Admitted: slot, Owner: t.Volume.Owner, Provider: t.Provider, Version: t.Version.Number,
		End: t.End, Full: t.Labels.Full, Added: t.Labels.Add.Count(), Dropped: t.Labels.Drop.Count(), Scheme: t.Scheme, Keeper: t.Keeper,
	}
	for _, splice := range t.Labels.Table {
		added, _ := segment.ParseTable(splice.Add) // the ledger admitted it
		v.Added, v.AddedSegments, v.DroppedSegments = v.Added+added.Count(), v.AddedSegments+uint64(len(added)), v.DroppedSegments+uint64(splice.Drop)
	}
	return v
}

// Summary words what the revision does.
func (r Revision) Summary() string {
	if r.Keeper != (ledger.Identity{}) {
		return r.change() + ", by keeper " + r.Keeper.Short()
	}
	return r.change()
}

func (r Revision) change() string {
	switch {
	case r.End == 0:
		return "closes the deal"
	case r.AddedSegments+r.DroppedSegments > 0 && !r.Full:
		return fmt.Sprintf("adds %s and drops %d, until slot %d", units.Count(r.AddedSegments, "segment"), r.DroppedSegments, r.End)
	case r.Full:
		return fmt.Sprintf("%s until slot %d", units.Count(r.Added, "chunk"), r.End)
	}
	return fmt.Sprintf("adds %s and drops %d, until slot %d", units.Count(r.Added, "chunk"), r.Dropped, r.End)
}

// A Roster is a change of time nodes.
type Roster struct {
	CID       ledger.CID        `json:"cid"`
	Handover  bool              `json:"handover"`
	TimeNodes []ledger.Identity `json:"time_nodes"`
}

// Summary words the roster.
func (r Roster) Summary() string {
	names := make([]string, len(r.TimeNodes))
	for i, member := range r.TimeNodes {
		names[i] = member.Short()
	}
	if r.Handover {
		return "a handover to " + names[0]
	}
	return "the time nodes " + strings.Join(names, ", ")
}

// NewSlot returns the view of a slot.
func NewSlot(g *ledger.Genesis, slot *ledger.Slot) Slot {
	header := slot.Outline.Header
	s := Slot{header.Number, header.CID(), header.Time(), header.Work, []Entry{}, []Revision{}, []Roster{}, newAmendments(slot.Outline.Amendments)}
	for _, entry := range slot.Entries {
		s.Entries = append(s.Entries, Entry{entry.Deal, entry.Revision, !entry.Missed() && !entry.Recorded(), entry.Recorded()})
	}
	for _, revision := range slices.Concat(slot.Outline.Updates...) {
		s.Revisions = append(s.Revisions, NewRevision(g, &revision, header.Number))
	}
	for _, roster := range slot.Outline.Rosters {
		s.Rosters = append(s.Rosters, Roster{roster.CID(), roster.Handover, roster.Members})
	}
	return s
}
