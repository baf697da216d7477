package stripe

import (
	"context"
	"slices"
)

// A column may have fewRanges, and one more for every rangeStripes. So the ranges that are rewritten are short.
const fewRanges, rangeStripes = 128, 32

func (s *Store) shortRanges(most int) (short Set, found bool, err error) {
	err = s.account()
	short, found = s.chunks.shortest(int(min(fewRanges+s.chunks.Count()/rangeStripes, uint64(max(most, 2)))))
	return short, found, err
}

// Scattered reports whether a column has too many ranges of labels. most is the highest number that may do.
func (s *Store) Scattered(most int) (bool, error) {
	_, found, err := s.shortRanges(most)
	return found, err
}

// Gather returns the stripes whose bytes must move for a scattered store to have
// half as many ranges, in ascending order. It moves the table's own pages itself.
func (s *Store) Gather(ctx context.Context, most int) (moving [Streams][]uint32, err error) {
	short, found, err := s.shortRanges(most)
	if err != nil || !found {
		return moving, err
	}
	var pages []pagePlace
	err = s.walkAll(ctx, func(stream Stream, first uint32, height int, stored document) error {
		switch {
		case !slices.ContainsFunc(stored, short.overlaps):
		case height < 0:
			moving[stream] = append(moving[stream], first)
		default:
			pages = append(pages, pagePlace{stream, first, height})
		}
		return nil
	})
	for _, p := range pages {
		if err == nil {
			_, err = s.edit(ctx, &s.tables[p.stream], p.first, p.height)
		}
	}
	for _, numbers := range moving {
		slices.Sort(numbers)
	}
	return moving, err
}
