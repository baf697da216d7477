package bloblog

import "math/bits"

const blockBits = 12

// positions is a set of a run's entries. It is sparse, since a stranger's run may claim any length.
type positions map[uint64]*block

type block [1 << blockBits / 64]uint64

func (b *block) word(position uint64) *uint64 { return &b[position%(1<<blockBits)/64] }

func (p positions) has(position uint64) bool {
	b := p[position>>blockBits]
	return b != nil && *b.word(position)&(1<<(position%64)) != 0
}

func (p positions) add(position uint64) {
	b := p[position>>blockBits]
	if b == nil {
		b = new(block)
		p[position>>blockBits] = b
	}
	*b.word(position) |= 1 << (position % 64)
}

// overlaps reports whether the set has any of the positions under a page: part of one block, or whole ones.
func (p positions) overlaps(first, end uint64) bool {
	if end-first < 1<<blockBits {
		for b := p[first>>blockBits]; b != nil && first < end; first += 64 {
			if *b.word(first) != 0 {
				return true
			}
		}
		return false
	}
	if p[first>>blockBits] != nil {
		return true
	}
	for at := range p {
		if first <= at<<blockBits && at<<blockBits < end {
			return true
		}
	}
	return false
}

func (p positions) count() (count uint64) {
	for _, b := range p {
		for _, word := range b {
			count += uint64(bits.OnesCount64(word))
		}
	}
	return count
}
