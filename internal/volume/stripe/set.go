package stripe

import (
	"cmp"
	"slices"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// A Set is the chunks of some stripes: for each column, ranges of offsets within runs.
// A run stands in the place of the extent. The zero value is empty.
type Set struct {
	columns []ledger.Labels
	tidied  int // the ranges in column 0 when all were last in order
	untidy  bool
}

// Add puts in the chunks of a stripe with that many columns.
func (s *Set) Add(stripe *Stripe, columns int) {
	if s.columns == nil {
		s.columns = make([]ledger.Labels, columns)
	}
	for column, ranges := range s.columns {
		r := ledger.Range{Extent: por.Extent(stripe.Run), Start: stripe.offset(column), End: stripe.offset(column) + 1}
		if last := len(ranges) - 1; last >= 0 && ranges[last].Extent == r.Extent && ranges[last].End == r.Start {
			ranges[last].End++
		} else {
			s.columns[column] = append(ranges, r)
		}
	}
	if s.untidy = true; len(s.columns[0]) > 2*s.tidied+1024 {
		s.tidy()
	}
}

func (s *Set) tidy() {
	if !s.untidy {
		return
	}
	for column := range s.columns {
		s.columns[column] = s.columns[column].Union(nil)
	}
	s.tidied, s.untidy = len(s.columns[0]), false
}

func (s *Set) column(column int) ledger.Labels {
	if s.tidy(); s.columns == nil {
		return nil
	}
	return s.columns[column]
}

func (s *Set) subtract(other *Set) {
	for column := range s.columns {
		s.columns[column] = s.column(column).Minus(other.column(column))
	}
}

// overlaps reports whether any chunk of the copies is in the set.
func (s *Set) overlaps(copies Copies) bool {
	for column := range s.columns {
		for i := range copies {
			if s.column(column).Contains(por.Label{Extent: por.Extent(copies[i].Run), Offset: copies[i].offset(column)}) {
				return true
			}
		}
	}
	return false
}

// Labels returns the labels of a column.
func (s *Set) Labels(column int) ledger.Labels {
	labels := slices.Clone(s.column(column))
	for i := range labels {
		labels[i].Extent = Run(labels[i].Extent).extent(column)
	}
	return labels.Union(nil)
}

// Count returns the number of stripes.
func (s *Set) Count() uint64 { return s.column(0).Count() }

// shortest returns the ranges that must go for each column that has over most to be left with half as many.
func (s *Set) shortest(most int) (short Set, found bool) {
	short.columns = make([]ledger.Labels, len(s.columns))
	for column := range s.columns {
		if ranges := slices.Clone(s.column(column)); len(ranges) > most {
			slices.SortStableFunc(ranges, func(a, b ledger.Range) int { return cmp.Compare(a.End-a.Start, b.End-b.Start) })
			short.columns[column], found = ranges[:len(ranges)-most/2].Union(nil), true
		}
	}
	return short, found
}

// listed returns one list for all columns, where they are alike.
func (s *Set) listed() []ledger.Labels {
	if s.tidy(); slices.ContainsFunc(s.columns, func(l ledger.Labels) bool { return !slices.Equal(l, s.columns[0]) }) {
		return s.columns
	}
	return s.columns[:min(len(s.columns), 1)]
}

// maxRanges is twice what a deal can list. A stranger's head would otherwise take its size again for every column.
const maxRanges = 1 << 17

func tooScattered(listed []ledger.Labels) bool {
	return slices.ContainsFunc(listed, func(l ledger.Labels) bool { return len(l) > maxRanges })
}

func setOf(listed []ledger.Labels, columns int) (s Set, ok bool) {
	if len(listed) > 1 && len(listed) != columns || slices.ContainsFunc(listed, func(l ledger.Labels) bool { return !l.Valid() }) || tooScattered(listed) {
		return s, false
	}
	return spread(listed, columns), true
}

func spread(listed []ledger.Labels, columns int) (s Set) {
	s.columns = make([]ledger.Labels, columns)
	for column := 0; column < columns && len(listed) > 0; column++ {
		s.columns[column] = slices.Clone(listed[min(column, len(listed)-1)])
	}
	return s
}

// numbers is a set of stripe numbers: labels of the zero extent.
type numbers = ledger.Labels

func between(first, end uint32) numbers { return numbers{{Start: first, End: end}} }
