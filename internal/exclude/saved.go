package exclude

import (
	"strings"

	"github.com/storna/storna/internal/plumbing/codec"
)

// Saved is Rules as a snapshot stores them.
type Saved struct {
	_             struct{} `cbor:",toarray"`
	Exact, Folded []savedRule
	Markers       []savedMarker
	LargerThan    uint64
}

type savedRule struct {
	_       struct{} `cbor:",toarray"`
	Glob    []byte   // its parts, joined by slashes
	Negated bool
}

type savedMarker struct {
	_            struct{} `cbor:",toarray"`
	Name, Header []byte
}

// Save returns what Load turns into rules that exclude the same paths, except by their file system.
func (r *Rules) Save() Saved {
	saved := Saved{Exact: saveRules(r.exact), Folded: saveRules(r.folded), LargerThan: r.largerThan}
	for _, marker := range r.markers {
		saved.Markers = append(saved.Markers, savedMarker{Name: []byte(marker.Name), Header: []byte(marker.Header)})
	}
	return saved
}

func saveRules(rules []*rule) (saved []savedRule) {
	for _, rule := range rules {
		for _, g := range rule.globs {
			saved = append(saved, savedRule{Glob: []byte(strings.Join(g, "/")), Negated: rule.negated})
		}
	}
	return saved
}

// Load reads rules that may be a stranger's.
func Load(saved Saved) (*Rules, error) {
	r := &Rules{exact: loadRules(saved.Exact), folded: loadRules(saved.Folded), largerThan: saved.LargerThan}
	for _, marker := range saved.Markers {
		if !isPlainName(string(marker.Name)) {
			return nil, codec.ErrMalformed
		}
		r.markers = append(r.markers, Marker{string(marker.Name), string(marker.Header)})
	}
	return r, nil
}

func loadRules(saved []savedRule) (rules []*rule) {
	for _, s := range saved {
		rules = append(rules, &rule{globs: []glob{strings.Split(string(s.Glob), "/")}, negated: s.Negated})
	}
	return rules
}
