// Package suggest finds what a mistyped name was meant to be.
package suggest

import "strings"

// Nearest returns the candidate within two edits of typed, ignoring case, or "".
func Nearest(typed string, candidates []string) (nearest string) {
	best := min(3, len(typed)/2+1)
	for _, candidate := range candidates {
		if d := distance([]rune(strings.ToLower(typed)), []rune(strings.ToLower(candidate))); d < best && candidate != typed && candidate != "" {
			nearest, best = candidate, d
		}
	}
	return nearest
}

// distance is Levenshtein's.
func distance(a, b []rune) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		diagonal := row[0]
		row[0] = i + 1
		for j := range b {
			replace := diagonal
			if a[i] != b[j] {
				replace++
			}
			diagonal, row[j+1] = row[j+1], min(replace, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
