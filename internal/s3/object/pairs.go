package object

import (
	"maps"
	"slices"
)

// Pairs are a map in its stored form. Headers need not be UTF-8, so they are bytes.
type Pairs []Pair

// A Pair is a name and its value.
type Pair struct {
	_           struct{} `cbor:",toarray"`
	Name, Value []byte
}

// PairsOf copies a map, in the order of its names.
func PairsOf(values map[string]string) (pairs Pairs) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		pairs = append(pairs, Pair{Name: []byte(name), Value: []byte(values[name])})
	}
	return pairs
}

// Map is the reverse of PairsOf.
func (p Pairs) Map() map[string]string {
	values := make(map[string]string, len(p))
	for _, pair := range p {
		values[string(pair.Name)] = string(pair.Value)
	}
	return values
}
