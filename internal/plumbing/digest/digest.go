// Package digest holds the domain-separated hash and the random draws derived
// from it. Everything here is part of the protocol (docs/protocol.md).
package digest

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

// Prefix returns the bytes that open every hash or signature in a domain.
func Prefix(domain string) []byte {
	return appendPrefix(nil, domain)
}

func appendPrefix(b []byte, domain string) []byte {
	return append(append(append(b, "stornad/1/"...), domain...), 0)
}

// Sum hashes parts under a domain. Parts are not delimited, so within one
// domain only the last may vary in length.
func Sum(domain string, parts ...[]byte) [32]byte {
	var scratch [160]byte
	input := appendPrefix(scratch[:0], domain)
	for _, part := range parts {
		input = append(input, part...)
	}
	return sha256.Sum256(input)
}

// Uint64 returns n as eight big-endian bytes.
func Uint64(n uint64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 0, 8), n)
}

// A Stream expands a seed into a sequence of draws, one hash each.
type Stream struct {
	seed  [32]byte
	drawn uint64
}

// NewStream returns the stream seeded by Sum(domain, parts...).
func NewStream(domain string, parts ...[]byte) *Stream {
	return &Stream{seed: Sum(domain, parts...)}
}

// Next returns the next 32 bytes.
func (s *Stream) Next() [32]byte {
	block := Sum("draw", s.seed[:], Uint64(s.drawn))
	s.drawn++
	return block
}

// Below draws uniformly from [0, n), for n > 0.
func (s *Stream) Below(n uint64) uint64 {
	// Values under 2^64 mod n would make small results more likely.
	biased := -n % n
	for {
		block := s.Next()
		if v := binary.BigEndian.Uint64(block[:]); v >= biased {
			return v % n
		}
	}
}

// Distinct draws count different values from [0, n) and returns them in
// ascending order. If n <= count it returns all of them and draws nothing.
func (s *Stream) Distinct(count int, n uint64) []uint64 {
	values := make([]uint64, 0, min(uint64(count), n))
	if n <= uint64(count) {
		for v := range n {
			values = append(values, v)
		}
		return values
	}
	for len(values) < count {
		v := s.Below(n)
		if at, found := slices.BinarySearch(values, v); !found {
			values = slices.Insert(values, at, v)
		}
	}
	return values
}
