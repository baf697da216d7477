package audit

import (
	"cmp"
	"slices"
	"sort"

	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
)

// A version is one update of a volume, as an account shows it. A summary shows only those that bear on the verdict.
type version struct {
	volume   ledger.VolumeID
	admitted uint64 // the slot
	number   uint64
	stated   quorum.Quorum // zero if it states none
	pointer  []byte
	deals    []*history // those that it leaves in force
	whole    []*history // those of them that hold all their chunks of it
}

// versionIn returns the version in force in a slot after the first admission.
func (a *account) versionIn(slot uint64) *version {
	next := sort.Search(len(a.versions), func(i int) bool { return a.versions[i].admitted >= slot })
	return &a.versions[next-1]
}

// findMadeUp sets each deal's madeUp.
func (a *account) findMadeUp() {
	for _, h := range a.deals {
		for _, v := range a.versions {
			if v.admitted >= h.Life.To && len(v.deals) >= int(h.Version.InForce) {
				h.madeUp = v.admitted
				break
			}
		}
	}
}

// quorumOf returns what a version needs. If that is not known, it needs every deal that it should have.
func (a *account) quorumOf(v *version, roots RootReader) (q quorum.Quorum, known bool) {
	if v.stated.Needed > 0 {
		return v.stated, true
	}
	if roots != nil {
		nodes, needed, ok := roots.Needed(v.volume, v.pointer)
		if ok {
			return quorum.Quorum{Nodes: nodes, Needed: needed}, true
		}
	}
	nodes := max(len(v.deals), 1)
	for _, h := range a.lapsedBefore(v) {
		nodes = max(nodes, int(h.Version.InForce))
	}
	return quorum.Quorum{Nodes: nodes, Needed: nodes}, false
}

// lapsedBefore returns the deals that ran out while one of a version's own
// went on, and were not made up for. The latest comes first.
func (a *account) lapsedBefore(v *version) []*history {
	oldest := v.number
	for _, h := range v.deals {
		oldest = min(oldest, h.Opened)
	}
	lapsed := dealsWhere(a.deals, func(h *history) bool {
		ranOut := h.Life.To <= v.admitted && !h.Closed
		overlapped := h.Version.Number >= oldest
		madeUp := h.madeUp != 0 && h.madeUp <= v.admitted
		return ranOut && overlapped && !madeUp
	})
	slices.SortStableFunc(lapsed, func(a, b *history) int { return cmp.Compare(b.Life.To, a.Life.To) })
	return lapsed
}
