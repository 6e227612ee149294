package vocab

import (
	"regexp"
	"slices"
	"testing"
)

// A name goes unquoted into Cache-Status and into a metric's label.
var token = regexp.MustCompile(`^[a-z][a-z_-]*$`)

func TestEveryReasonHasItsOwnName(t *testing.T) {
	for r := None + 1; r < Reasons; r++ {
		if !token.MatchString(r.String()) || ParseReason(r.String()) != r {
			t.Errorf("reason %d has the name %q", r, r)
		}
		if failure := r < WhileRevalidate; failure != (r.Remedy() != "") {
			t.Errorf("%s has the remedy %q", r, r.Remedy())
		}
	}
	if r := ParseReason("unheard-of"); r != None {
		t.Errorf("an unknown name is %s", r)
	}
}

func TestEveryOutcomeHasItsOwnName(t *testing.T) {
	seen := map[string]bool{}
	for o := range Outcomes {
		if !token.MatchString(o.String()) || seen[o.String()] || !slices.Contains([]string{"HIT", "MISS", "STALE", "PASS"}, o.XCache()) {
			t.Errorf("outcome %d is %q and %q", o, o, o.XCache())
		}
		seen[o.String()] = true
	}
}
