package audit

import (
	"maps"
	"math"
	"slices"

	"github.com/storna/storna/ledger"
)

// A cover says in which slots enough deals were proven to restore the volume.
type cover struct {
	// span runs from the volume's first audited slot to the last slot asked for, which the volume may not have reached.
	span      ledger.Span
	uncovered spans
	// A margin is the number of deals proven beyond those needed.
	lastMargin  int  // in the volume's last audited slot
	leastMargin int  // in its worst
	cautious    bool // some version does not say what it needs
}

func (a *account) cover(roots RootReader) cover {
	c := cover{span: ledger.Span{From: a.span.From, To: a.request.Span.To}, leastMargin: math.MaxInt}
	trusted := map[*history]spans{}
	for _, h := range a.deals {
		trusted[h] = h.trusted()
	}
	var covered spans
	for i := range a.versions {
		v := &a.versions[i]
		reign := a.auditedReign(i)
		if reign.Len() == 0 {
			continue
		}
		q, known := a.quorumOf(v, roots)
		if !known {
			c.cautious = true
		}

		// steps holds, by slot, the change in the number of deals proven.
		steps := map[uint64]int{reign.From: 0, reign.To + 1: 0}
		for _, h := range v.whole {
			for _, run := range trusted[h].clip(reign) {
				steps[run.From]++
				steps[run.To+1]--
			}
		}
		slots := slices.Sorted(maps.Keys(steps))
		margin := -q.Needed
		for j, slot := range slots[:len(slots)-1] {
			margin += steps[slot]
			if margin >= 0 {
				covered = append(covered, ledger.Span{From: slot, To: slots[j+1] - 1})
			}
			c.lastMargin = margin
			c.leastMargin = min(c.leastMargin, margin)
		}
	}
	c.uncovered = union(covered).complement(c.span)
	return c
}

// auditedReign returns the audited slots in which the account's i-th version was in force.
func (a *account) auditedReign(i int) ledger.Span {
	reign := ledger.Span{From: a.versions[i].admitted + 1, To: math.MaxUint64}
	if i+1 < len(a.versions) {
		reign.To = a.versions[i+1].admitted
	}
	return reign.Clip(a.span)
}
