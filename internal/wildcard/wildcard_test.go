package wildcard

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
)

func TestMatchAgreesWithARegularExpression(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func(alphabet string) string {
		b := make([]byte, random.IntN(7))
		for i := range b {
			b[i] = alphabet[random.IntN(len(alphabet))]
		}
		return string(b)
	}
	for range 5000 {
		pattern, s := word("ab*"), word("aab*")
		if want := regexp.MustCompile("^" + strings.ReplaceAll(pattern, "*", ".*") + "$").MatchString(s); Match(pattern, s) != want {
			t.Fatalf("Match(%q, %q) is not %v", pattern, s, want)
		}
	}
}

func TestFieldsMatchInAnySpelling(t *testing.T) {
	for name, want := range map[string]bool{"x-debug-a": true, "X_DEBUG_" + strings.Repeat("A", 99): true, "X-Debugger": false} {
		if MatchField(FoldField("X_Debug-*"), name) != want {
			t.Errorf("%s: want %v", name, want)
		}
	}
}
