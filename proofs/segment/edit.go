package segment

import "github.com/storna/storna/proofs/por"

const (
	// roomy is the paper's Δ: the fullest that a neighbour can be and still take part of an overflow.
	roomy = MaxSize * 9 / 10
	// minSize is the threshold under which a segment merges with its neighbour, or balances with it.
	minSize = MaxSize / 2
)

// An Edit replaces Drop chunks, from position At, with Add new ones.
type Edit struct{ At, Drop, Add uint64 }

// A pool is a run of chunks that is yet to be cut into segments.
type pool struct {
	size    uint64
	touched bool
}

// Apply returns the table after edits, which ascend, do not overlap, and count
// positions as they were before any. after lists the chunks that result. Only
// the segments that an edit touches change, and perhaps their neighbours.
func (t Table) Apply(edits []Edit, after por.Index) Table {
	pools := t.resize(edits)
	next, start := make(Table, 0, len(t)), uint64(0)
	for i := 0; i < len(pools); i++ {
		size := pools[i].size
		if !pools[i].touched {
			next, start = append(next, t[i]), start+size
			continue
		}
		if size > MaxSize && i+1 < len(pools) && pools[i+1].size <= roomy {
			i++
			size += pools[i].size
		}
		for ; size > 0 && size < minSize && i+1 < len(pools); i++ {
			size += pools[i+1].size
		}
		if last := len(next) - 1; size > 0 && size < minSize && last >= 0 {
			next, start, size = next[:last], start-uint64(next[last].Size), size+uint64(next[last].Size)
		}
		for count := (size + MaxSize - 1) / MaxSize; count > 0; count-- {
			share := Segment{Size: uint16(size / count)}
			next = append(next, of(share.LabelsAt(after, start)))
			start, size = start+uint64(share.Size), size-uint64(share.Size)
		}
	}
	return next
}

// resize returns each segment's size after the edits. New chunks join the segment that holds their position, or else the last.
func (t Table) resize(edits []Edit) []pool {
	pools := make([]pool, max(len(t), 1))
	pools[0].touched = len(t) == 0
	for i, s := range t {
		pools[i].size = uint64(s.Size)
	}
	i, start := 0, uint64(0)
	seek := func(position uint64) {
		for ; i+1 < len(t) && position >= start+uint64(t[i].Size); i++ {
			start += uint64(t[i].Size)
		}
		pools[i].touched = true
	}
	for _, edit := range edits {
		seek(edit.At)
		pools[i].size += edit.Add
		for position := edit.At; position < edit.At+edit.Drop; position++ {
			seek(position)
			pools[i].size--
		}
	}
	return pools
}
