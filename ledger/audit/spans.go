package audit

import (
	"cmp"
	"slices"
	"sort"

	"github.com/storna/storna/ledger"
)

// noSlots is an empty span. The zero span holds slot 0.
var noSlots = ledger.Span{From: 1}

// spans is a set of slots, as ascending spans that are not empty and do not touch.
type spans []ledger.Span

// validWithin reports whether a peer's spans have that form, and lie within bounds.
func (s spans) validWithin(bounds ledger.Span) bool {
	for i, span := range s {
		if span.From > span.To || !bounds.Contains(span.From) || !bounds.Contains(span.To) {
			return false
		}
		if i > 0 && span.From <= s[i-1].To+1 {
			return false
		}
	}
	return true
}

func (s spans) count() uint64 {
	var count uint64
	for _, span := range s {
		count += span.Len()
	}
	return count
}

// nth returns the slot at a position below count.
func (s spans) nth(position uint64) uint64 {
	for position >= s[0].Len() {
		position -= s[0].Len()
		s = s[1:]
	}
	return s[0].From + position
}

// from returns the spans that reach slot, or lie after it.
func (s spans) from(slot uint64) spans {
	first := sort.Search(len(s), func(i int) bool { return s[i].To >= slot })
	return s[first:]
}

func (s spans) contains(slot uint64) bool {
	rest := s.from(slot)
	return len(rest) > 0 && rest[0].Contains(slot)
}

// clip returns the slots that lie within bounds.
func (s spans) clip(bounds ledger.Span) spans {
	var part spans
	for _, span := range s.from(bounds.From) {
		within := span.Clip(bounds)
		if within.Len() == 0 {
			break
		}
		part = append(part, within)
	}
	return part
}

// complement returns the other slots of bounds, within which s must lie.
func (s spans) complement(bounds ledger.Span) spans {
	var rest spans
	for _, span := range s {
		if bounds.From < span.From {
			rest = append(rest, ledger.Span{From: bounds.From, To: span.From - 1})
		}
		bounds.From = span.To + 1
	}
	if bounds.Len() > 0 {
		rest = append(rest, bounds)
	}
	return rest
}

// union merges spans, which may overlap and come in any order.
func union(sets ...spans) spans {
	all := slices.Concat(sets...)
	slices.SortFunc(all, func(a, b ledger.Span) int { return cmp.Compare(a.From, b.From) })
	var merged spans
	for _, span := range all {
		last := len(merged) - 1
		if last >= 0 && span.From <= merged[last].To+1 {
			merged[last].To = max(merged[last].To, span.To)
		} else {
			merged = append(merged, span)
		}
	}
	return merged
}

// longest returns the n longest spans; among equals, the earlier ones.
func (s spans) longest(n int) []ledger.Span {
	sorted := slices.Clone(s)
	slices.SortStableFunc(sorted, func(a, b ledger.Span) int { return cmp.Compare(b.Len(), a.Len()) })
	return sorted[:min(n, len(sorted))]
}
