// Package suggest finds the known name that a mistyped one stands for.
package suggest

import (
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// maxTyped is how much of a mistyped name is compared, which bounds the work.
const maxTyped = 60

// Name returns the flag or variable that an unknown one most likely stands for, or "" if
// none is near. It looks for a similar spelling first, and then for words in common.
func Name(unknown string, known []string) string {
	typed := wordsOf(unknown[:min(len(unknown), maxTyped)])
	if len(typed) == 0 {
		return ""
	}
	joined := strings.Join(typed, "")
	name, edits := closest(known, func(name string) int {
		return levenshtein.ComputeDistance(joined, strings.Join(wordsOf(name), ""))
	})
	if edits <= (len(joined)+1)/4 {
		return name
	}
	best, bestScore := "", 0
	for _, other := range known {
		if score := likeness(typed, wordsOf(other)); score > bestScore {
			best, bestScore = other, score
		}
	}
	return best
}

// Key returns the lower-case key that is spelt most like an unknown one, or "" if none is near.
func Key(unknown string, known []string) string {
	typed := strings.ToLower(unknown[:min(len(unknown), maxTyped)])
	key, edits := closest(known, func(key string) int { return levenshtein.ComputeDistance(typed, key) })
	if edits <= max(2, len(key)/4) {
		return key
	}
	return ""
}

// closest returns the first of the names with the least distance, and that distance. Without
// names it returns "".
func closest(names []string, distance func(string) int) (string, int) {
	if len(names) == 0 {
		return "", 0
	}
	name := slices.MinFunc(names, func(a, b string) int { return distance(a) - distance(b) })
	return name, distance(name)
}

// likeness counts the known name's words that were typed, less a little for each that was
// not. The last word says what kind of thing a name is for, and so counts for more.
func likeness(typed, known []string) (score int) {
	for _, word := range known {
		if slices.Contains(typed, word) {
			score += 4
		} else {
			score--
		}
	}
	if typed[len(typed)-1] == known[len(known)-1] {
		score++
	}
	return score
}

func wordsOf(name string) []string {
	return strings.FieldsFunc(strings.ToLower(name), func(r rune) bool { return r == '_' || r == '-' })
}
