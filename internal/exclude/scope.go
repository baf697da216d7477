package exclude

import (
	"path"
	"slices"
)

// A Scope is the rules as they apply within one folder. A nil *Scope excludes nothing.
type Scope struct {
	rules         *Rules
	exact, folded position
	present       []string // the markers that the folder holds
}

// Top returns the scope of the source. The user asked for that folder by name, so a marker in it does not count.
func (r *Rules) Top() *Scope {
	if r == nil {
		return nil
	}
	return &Scope{rules: r, exact: position{later: r.exact}, folded: position{later: r.folded}}
}

// Enter returns the scope of a folder in this one. It asks holds which markers that folder has.
func (s *Scope) Enter(name string, holds func(Marker) bool) *Scope {
	if s == nil {
		return nil
	}
	inner := &Scope{rules: s.rules, exact: s.exact.enter(normalize(name)), folded: s.folded.enter(fold(name))}
	for _, marker := range s.rules.markers {
		if holds(marker) {
			inner.present = append(inner.present, marker.Name)
		}
	}
	return inner
}

// Marked reports whether the folder holds a marker.
func (s *Scope) Marked() bool { return s != nil && len(s.present) > 0 }

// Excludes reports whether a name in the folder is left out, with all below it.
func (s *Scope) Excludes(name string) bool {
	switch {
	case s == nil:
		return false
	case s.Marked() && !slices.Contains(s.present, name):
		return true
	case s.exact.excludes(normalize(name)):
		return true
	}
	return len(s.rules.folded) > 0 && s.folded.excludes(fold(name))
}

// Meet notes for Rules.Warnings that a walk has come to a name in the folder. Unless the walk has
// seen all that lies below that name, the patterns that might match there count as met.
func (s *Scope) Meet(name string, seenBelow bool) {
	if s == nil {
		return
	}
	for _, rule := range s.rules.exact {
		s.meet(rule, s.exact.folders, name, normalize, seenBelow)
	}
	for _, rule := range s.rules.folded {
		s.meet(rule, s.folded.folders, name, fold, seenBelow)
	}
}

func (s *Scope) meet(r *rule, folders []string, name string, canonical func(string) string, seenBelow bool) {
	mayMiss := len(r.nearMisses) > 0 && r.missed == "" && !r.negated
	if !r.awaited && !mayMiss {
		return
	}
	compared := canonical(name)
	matches := func(g glob) bool { return g.matches(folders, compared) }
	// A glob that matches at any depth says nothing about this folder.
	goesOnBelow := func(g glob) bool {
		return !seenBelow && g[0] != anyFolders && len(g.below(append(slices.Clip(folders), compared))) > 0
	}
	if slices.ContainsFunc(r.globs, matches) || slices.ContainsFunc(r.globs, goesOnBelow) {
		r.awaited = false
	}
	if mayMiss && slices.ContainsFunc(r.nearMisses, matches) && !s.Excludes(name) {
		r.missed = path.Join(path.Join(folders...), name)
	}
}

// CatchAll returns the pattern of nothing but stars that leaves a name out, or "".
func (s *Scope) CatchAll(name string) string {
	if s == nil {
		return ""
	}
	for _, rule := range []*rule{s.exact.decide(normalize(name)), s.folded.decide(fold(name))} {
		if rule != nil && !rule.negated && slices.ContainsFunc(rule.globs, glob.isCatchAll) {
			return rule.written
		}
	}
	return ""
}

// A position is a folder, and what a list of rules can still decide in it.
type position struct {
	folders []string
	// later are the rules behind decided, which is the last that matched the folder or one around it.
	later   []*rule
	decided *rule
}

func (r *rule) matches(folders []string, name string) bool {
	return slices.ContainsFunc(r.globs, func(g glob) bool { return g.matches(folders, name) })
}

// lastMatch returns the index in later of the last rule that matches a name, or -1.
func (p position) lastMatch(name string) int {
	for i, rule := range slices.Backward(p.later) {
		if rule.matches(p.folders, name) {
			return i
		}
	}
	return -1
}

// decide returns the rule that decides about a name, or nil.
func (p position) decide(name string) *rule {
	if i := p.lastMatch(name); i >= 0 {
		return p.later[i]
	}
	return p.decided
}

func (p position) excludes(name string) bool {
	rule := p.decide(name)
	return rule != nil && !rule.negated
}

func (p position) enter(name string) position {
	inner := position{folders: append(slices.Clip(p.folders), name), later: p.later, decided: p.decided}
	if i := p.lastMatch(name); i >= 0 {
		inner.later, inner.decided = p.later[i+1:], p.later[i]
	}
	return inner
}
