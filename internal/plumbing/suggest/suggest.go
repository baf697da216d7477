// Package suggest finds what a mistyped name was meant to be.
package suggest

import (
	"strings"

	"github.com/agnivade/levenshtein"
)

// Nearest returns the candidate within two edits of typed, ignoring case, or "".
func Nearest(typed string, candidates []string) (nearest string) {
	best := min(3, len(typed)/2+1)
	for _, candidate := range candidates {
		if candidate == typed || candidate == "" {
			continue
		}
		distance := levenshtein.ComputeDistance(strings.ToLower(typed), strings.ToLower(candidate))
		if distance < best {
			nearest, best = candidate, distance
		}
	}
	return nearest
}
