package audit

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
)

// A version is one update of a volume, as an account shows it. A summary shows only those that bear on the verdict.
type version struct {
	volume           ledger.VolumeID
	admitted, number uint64
	stated           quorum.Quorum // zero if it states none
	pointer          []byte
	deals            []*history // those that it leaves in force
	whole            []*history // those of them that hold all their chunks of it
}

// readVersions keeps a peer from hiding a deal, and a ledger from admitting part
// of an update. Every version must be whole, from the one in force as the span opens.
func (a *account) readVersions() error {
	bySlot := map[uint64][]*ledger.Deal{}
	var first uint64
	earlier := false
	for _, h := range a.deals {
		for _, deal := range h.revisions {
			bySlot[deal.Admitted] = append(bySlot[deal.Admitted], deal)
			if deal.Admitted < a.request.Span.From {
				first, earlier = max(first, deal.Admitted), true
			}
		}
	}
	due := uint64(1)
	if earlier {
		due = bySlot[first][0].Terms.Version.Number
	}
	a.versions = nil
	for _, slot := range slices.Sorted(maps.Keys(bySlot)) {
		if slot < first {
			continue
		}
		next, err := a.readVersion(due, slot, bySlot[slot])
		if err != nil {
			return err
		}
		a.versions, a.state.Version, a.state.Admitted, due = append(a.versions, next), due, slot, due+1
	}
	a.findMadeUp()
	return nil
}

func (a *account) findMadeUp() {
	for _, h := range a.deals {
		madeUp := func(v version) bool { return v.admitted >= h.Life.To && len(v.deals) >= int(h.Version.InForce) }
		if at := slices.IndexFunc(a.versions, madeUp); at >= 0 {
			h.madeUp = a.versions[at].admitted
		}
	}
}

func (a *account) readVersion(due, slot uint64, revisions []*ledger.Deal) (version, error) {
	terms := &revisions[0].Terms
	v := version{volume: terms.Volume, admitted: slot, number: due, pointer: terms.Manifest, deals: a.inForce(slot + 1)}
	mixed := func(d *ledger.Deal) bool {
		return d.Terms.Version != terms.Version || !bytes.Equal(d.Terms.Manifest, terms.Manifest)
	}
	switch stated := terms.Version; {
	case stated.Number != due:
		return v, ledger.RuleClaim.Errorf("the claim shows version %d of the volume where version %d is due", stated.Number, due)
	case len(v.deals) > ledger.MaxVolumeDeals:
		return v, ledger.RuleLimit.Errorf("version %d of the volume has over %d deals", due, ledger.MaxVolumeDeals)
	case len(v.deals) != int(stated.InForce):
		return v, ledger.RuleClaim.Errorf("version %d of the volume has %d deals, and the claim shows %d", due, stated.InForce, len(v.deals))
	case len(revisions) != int(stated.Revised) || slices.ContainsFunc(revisions, mixed):
		return v, ledger.RuleUpdate.Errorf("the revisions shown in slot %d are not those of one whole update", slot)
	}
	v.stated, _ = quorum.Read(v.pointer, due)
	v.whole = quorum.Whole(v.stated, v.deals, func(h *history) uint64 { return h.at(slot + 1).Terms.Version.Number })
	if c := &terms.Custody; len(c.Shares) > 0 {
		v.whole = slices.DeleteFunc(slices.Clone(v.deals), func(h *history) bool { return !c.Whole(h.at(slot + 1).Index().Digest()) })
	}
	return v, nil
}

// versionIn returns the version in force in a slot after the first admission.
func (a *account) versionIn(slot uint64) *version {
	at, _ := slices.BinarySearchFunc(a.versions, slot, func(v version, slot uint64) int { return cmp.Compare(v.admitted, slot) })
	return &a.versions[at-1]
}

// A RootReader opens manifest pointers, as a volume's owner can.
type RootReader interface {
	// Needed returns how many storage nodes a version is spread over, and how many of them suffice.
	Needed(volume ledger.VolumeID, pointer []byte) (nodes, needed int, ok bool)
}

// quorumOf returns what a version needs. If that is not known, it needs every deal that it should have.
func (a *account) quorumOf(v *version, roots RootReader) (q quorum.Quorum, known bool) {
	if v.stated.Needed > 0 {
		return v.stated, true
	}
	if roots != nil {
		if q.Nodes, q.Needed, known = roots.Needed(v.volume, v.pointer); known {
			return q, true
		}
	}
	nodes := max(len(v.deals), 1)
	for _, h := range a.lapsedBefore(v) {
		nodes = max(nodes, int(h.Version.InForce))
	}
	return quorum.Quorum{Nodes: nodes, Needed: nodes}, false
}

// lapsedBefore returns the deals that ran out while one of a version's own went on, and were not made up for, the latest first.
func (a *account) lapsedBefore(v *version) (lapsed []*history) {
	oldest := v.number
	for _, h := range v.deals {
		oldest = min(oldest, h.Opened)
	}
	for _, h := range a.deals {
		if h.Life.To <= v.admitted && !h.Closed && h.Version.Number >= oldest && (h.madeUp == 0 || h.madeUp > v.admitted) {
			lapsed = append(lapsed, h)
		}
	}
	slices.SortStableFunc(lapsed, func(a, b *history) int { return cmp.Compare(b.Life.To, a.Life.To) })
	return lapsed
}
