package audit

import (
	"cmp"
	"context"
	"slices"
	"sort"
	"time"
)

const (
	// datedGaps is how many of the longest gaps are sure to get their times.
	datedGaps = 8
	// Stalls too short to fail an audit are looked for only this far, so that a slow ledger costs little.
	searchRounds = 32
	searchWidth  = 16 // stretches in each round
)

// findGaps opens headers until it is settled whether any gap is longer than limit.
// It bisects wherever slots leave time unaccounted for, and dates the longest gaps.
func (v *verifier) findGaps(ctx context.Context, a *account, covering cover, limit time.Duration) (gapSurvey, error) {
	for round := 0; ; round++ {
		s, err := v.surveyGaps(a, covering)
		if err != nil {
			return s, err
		}
		stretches := slices.Concat(s.longestGaps(), s.undecided(limit))
		if round < searchRounds {
			stretches = append(stretches, s.longestVague()...)
		}
		slots := slotsToNarrow(stretches)
		// Whether the last slot is a stall says how fresh its answers are.
		if s.vagueUpTo(a.span.To) {
			slots = append(slots, a.span.To-1)
		}
		slots = slices.DeleteFunc(slots, v.isDated)
		if len(slots) == 0 {
			return s, nil
		}
		if err := v.openAll(ctx, headersOf(slots...)); err != nil {
			return s, err
		}
	}
}

func (v *verifier) isDated(slot uint64) bool {
	_, dated := v.times[slot]
	return dated
}

// slotsToNarrow returns the slots that date each stretch's ends, and halve the vague ones.
func slotsToNarrow(stretches []stretch) []uint64 {
	var slots []uint64
	for _, part := range stretches {
		slots = append(slots, part.From-1, part.To)
		if part.vague {
			slots = append(slots, part.From+part.Len()/2-1)
		}
	}
	return slots
}

func (s gapSurvey) longestGaps() []stretch {
	gaps := slices.Clone(s.gaps)
	slices.SortStableFunc(gaps, func(a, b stretch) int { return cmp.Compare(b.least, a.least) })
	return gaps[:min(len(gaps), datedGaps)]
}

func (s gapSurvey) longestVague() []stretch {
	vague := s.vague()
	slices.SortStableFunc(vague, func(a, b stretch) int { return cmp.Compare(b.most, a.most) })
	return vague[:min(len(vague), searchWidth)]
}

// vagueUpTo reports whether the last vague part ends with a slot.
func (s gapSurvey) vagueUpTo(slot uint64) bool {
	vague := s.vague()
	return len(vague) > 0 && vague[len(vague)-1].To == slot
}

// undecided returns the parts that may hold a gap longer than limit, unless one is certain already.
func (s gapSurvey) undecided(limit time.Duration) []stretch {
	certain, _ := s.longest()
	if certain > limit {
		return nil
	}
	var parts []stretch
	var takenUpTo uint64
	for chain, most := range s.chains() {
		if most <= limit {
			continue
		}
		// Chains overlap, and each part is taken once.
		fresh := sort.Search(len(chain), func(i int) bool { return chain[i].From > takenUpTo })
		parts = append(parts, chain[fresh:]...)
		takenUpTo = chain[len(chain)-1].To
	}
	return parts
}
