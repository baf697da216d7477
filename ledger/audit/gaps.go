package audit

import (
	"cmp"
	"iter"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/storna/storna/ledger"
)

// A gap is a run of slots that are uncovered or stalls. This file measures gaps by the slots dated so far,
// and gapsearch.go chooses which further slots to date.

// A slot that took over stallPeriods more than its own period is a stall.
const stallPeriods = 2

// A clock is the times of the slots dated so far. It bounds those of all others,
// since no slot is shorter than the period.
type clock struct {
	slots []uint64
	// idle is, for each, the time since the founding that slots do not account for, in milliseconds.
	idle []uint64
}

func (v *verifier) clock() (clock, error) {
	c := clock{slots: slices.Sorted(maps.Keys(v.times))}
	earlier := ledger.Header{TimeMS: v.genesis.FoundedMS}
	sealed := uint64(0) // the number of slots up to earlier
	for _, slot := range c.slots {
		// Each query was held to the period, but not to the other queries.
		header := ledger.Header{Number: slot, TimeMS: v.times[slot]}
		if err := v.genesis.CheckPace(earlier, header, slot+1-sealed); err != nil {
			return c, err
		}
		earlier = header
		sealed = slot + 1
		c.idle = append(c.idle, header.TimeMS-v.genesis.FoundedMS-sealed*v.genesis.PeriodMS)
	}
	return c, nil
}

// idleBy bounds the idle time up to a slot that lies within the dated ones.
func (c clock) idleBy(slot uint64) (least, most uint64) {
	at, dated := slices.BinarySearch(c.slots, slot)
	if dated {
		return c.idle[at], c.idle[at]
	}
	return c.idle[at-1], c.idle[at]
}

// idleIn bounds the idle time within a run of slots.
func (c clock) idleIn(run ledger.Span) (least, most uint64) {
	leastBefore, mostBefore := c.idleBy(run.From - 1)
	leastAfter, mostAfter := c.idleBy(run.To)
	if leastAfter > mostBefore {
		least = leastAfter - mostBefore
	}
	return least, mostAfter - leastBefore
}

// A stretch is a gap, or a run of slots that may hold part of one.
type stretch struct {
	ledger.Span
	least, most uint64 // bound its length, in milliseconds
	stalled     bool   // it holds a stall
	// vague marks the slots between two dated ones that took long enough to hide a stall.
	vague bool
	// broken says that one of those was certainly covered and on time, so that no gap runs through them all.
	broken bool
}

// A gapSurvey is all that the dated slots say about gaps.
type gapSurvey struct {
	gaps []stretch
	// parts ascend, and take in every slot that may lie in a gap.
	parts []stretch
}

func (v *verifier) surveyGaps(a *account, covering cover) (gapSurvey, error) {
	var s gapSurvey
	c, err := v.clock()
	if err != nil {
		return s, err
	}
	period := v.genesis.PeriodMS

	// Look for idle time between each dated slot and the next.
	var stalls, vague spans
	for i := 1; i < len(c.slots); i++ {
		run := ledger.Span{From: c.slots[i-1] + 1, To: c.slots[i]}
		idle := c.idle[i] - c.idle[i-1]
		audited := run.Clip(a.span) == run
		if idle <= stallPeriods*period || !audited {
			continue
		}
		uncovered := covering.uncovered.clip(run).count()
		covered := run.Len() - uncovered
		switch {
		case covered == 0:
			// It lies in a gap, wherever the stall is.
		case run.Len() == 1:
			stalls = append(stalls, run)
		default:
			vague = append(vague, run)
			s.parts = append(s.parts, stretch{
				Span:   run,
				most:   idle + uncovered*period,
				vague:  true,
				broken: idle <= covered*stallPeriods*period,
			})
		}
	}

	measure := func(run ledger.Span) stretch {
		leastIdle, mostIdle := c.idleIn(run)
		uncovered := covering.uncovered.clip(run).count()
		return stretch{
			Span:    run,
			least:   uncovered*period + leastIdle,
			most:    uncovered*period + mostIdle,
			stalled: uncovered < run.Len(),
		}
	}
	// A stall's answers may date from either of its ends, so it joins what lies on both sides.
	for _, run := range union(covering.uncovered, stalls) {
		s.gaps = append(s.gaps, measure(run))
		for _, part := range vague.clip(run).complement(run) {
			s.parts = append(s.parts, measure(part))
		}
	}
	slices.SortFunc(s.parts, func(a, b stretch) int { return cmp.Compare(a.From, b.From) })
	return s, nil
}

// chains yields, for each part, the adjoining ones up to it that a gap may run through,
// and the most that such a gap lasts.
func (s gapSurvey) chains() iter.Seq2[[]stretch, time.Duration] {
	return func(yield func([]stretch, time.Duration) bool) {
		first, sum := 0, uint64(0)
		for i, part := range s.parts {
			adjoins := i == 0 || s.parts[i-1].To+1 >= part.From
			if !adjoins {
				first, sum = i, 0
			}
			sum += part.most
			if !yield(s.parts[first:i+1], millis(sum)) {
				return
			}
			if part.broken {
				first, sum = i, part.most
			}
		}
	}
}

// longest bounds the length of the longest gap.
func (s gapSurvey) longest() (least, most time.Duration) {
	for _, gap := range s.gaps {
		least = max(least, millis(gap.least))
	}
	for _, length := range s.chains() {
		most = max(most, length)
	}
	return least, most
}

// vague returns the vague parts, in a new slice.
func (s gapSurvey) vague() []stretch {
	return slices.DeleteFunc(slices.Clone(s.parts), func(part stretch) bool { return !part.vague })
}

// millis converts milliseconds, up to the longest Duration.
func millis(ms uint64) time.Duration {
	const most = uint64(math.MaxInt64 / time.Millisecond)
	return time.Duration(min(ms, most)) * time.Millisecond
}
