package purge

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
)

func oneOf[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func randomKey(rng *rand.Rand) string {
	return oneOf(rng, "http://", "https://") + oneOf(rng, "a", "a:81", "ab", "[::1]:81") +
		oneOf(rng, "/", "/a", "/%61b", "/a%2fb", "/a+b", "/a%20b", "/b", "/%", "/%%61", "") +
		oneOf(rng, "", "", "\nrule=1", "\nx-forwarded-host=B:82, ab", "\nforwarded-host=\"b\"")
}

func randomPlace(rng *rand.Rand) Selector {
	return Selector{
		Host:   oneOf(rng, "", "a", "a:81", "ab", "b", "b:82", "[::1]", "c"),
		Prefix: oneOf(rng, "", "", "/a", "/ab", "/a%2F", "/a b", "/%", "/c"),
	}
}

func TestManySelectorsCoverWhatEachDoes(t *testing.T) {
	rng, covered := rand.New(rand.NewPCG(1, 1)), map[bool]int{}
	for range 5000 {
		selectors := make([]Selector, 8)
		for i := range selectors {
			sel := randomPlace(rng)
			sel.Target, sel.Tag = oneOf(rng, "", "", "/a", "/ab", "/c"), oneOf(rng, "", "t", "u", "v")
			sel.TargetPattern = oneOf(rng, nil, nil, nil, regexp.MustCompile("b$"))
			selectors[i] = sel
		}
		key, all := randomKey(rng), of(selectors...)
		for _, sub := range []Subject{ByKey(key), Response(key, oneOf[Tags](rng, "", "t\n", "w\nu\n"), message.Head{})} {
			want := slices.ContainsFunc(selectors, func(sel Selector) bool { return new(of(sel)).Covers(&sub) })
			covered[want]++
			if all.Covers(&sub) != want {
				t.Fatalf("%+v covers %+v: want %v", selectors, sub, want)
			}
		}
	}
	if covered[true] < 1000 || covered[false] < 1000 {
		t.Errorf("the cases are lopsided: %v", covered)
	}
}

func TestPreparedDropsDuplicates(t *testing.T) {
	re := regexp.MustCompile
	if got := describe(of(Selector{Host: "A:80", Target: "/%61"}, Selector{Tag: "t"}, Selector{Host: "a", Target: "/a"})); got != "[a|/a|][||t]" {
		t.Errorf("of a few: %s", got)
	}
	var many []Selector
	for i := range 100 {
		many = append(many, Selector{Tag: fmt.Sprint(i % 10)}, Selector{TagsPattern: re("x")}, Selector{TypePattern: re("x")})
	}
	if got := len(of(many...).Selectors); got != 12 {
		t.Errorf("%d of many are left, want 12", got)
	}
}

func TestScopeNeverMisjudgesAKey(t *testing.T) {
	rng, judged := rand.New(rand.NewPCG(2, 2)), map[Overlap]int{}
	for range 5000 {
		p, key := of(randomPlace(rng), randomPlace(rng)), randomKey(rng)
		scope, sub := NewScope(p.Selectors), ByKey(key)
		for n := range len(key) + 1 {
			overlap := scope.Overlap(key[:n], sub.Forwarded())
			judged[overlap]++
			if overlap != SomeKeys && (overlap == AllKeys) != p.Covers(&sub) {
				t.Fatalf("%+v has overlap %d with the first %d bytes of %q", p.Selectors, overlap, n, key)
			}
		}
	}
	if judged[NoKeys] < 1000 || judged[AllKeys] < 1000 {
		t.Errorf("it seldom decides: %v", judged)
	}
}

func TestTargetPatternIgnoresTheCaseOfEscapes(t *testing.T) {
	for _, tc := range []struct {
		pattern, target string
		want            bool
	}{
		{`/caf%C3%A9/.*`, "/caf%c3%a9/", true},
		{`/caf%c3%a9/.*`, "/caf%C3%A9/", true},
		{`^/caf%C3\%a9/$`, "/caf%c3%A9/", true},
		{`^/(%ca|%Cb)$`, "/%cB", true},
		{`^/%[a-f]{2}$`, "/%AB", true},
		{`^/%[A-F]{2}$`, "/%ab", true},
		{`^/%[a-f][A-F]$`, "/%aB", true},
		{`^/%2f[%ab]$`, "/%2FA", false},
		{`^/%2f[%ab]$`, "/%2Fa", true},
		{`^/CAF%C3`, "/caf%c3", false},
		{`^/%2fa`, "/%2FA", false},
		{`^/a/b`, "/a%2Fb", false},
	} {
		p := of(Selector{TargetPattern: regexp.MustCompile(tc.pattern)})
		if got := p.Covers(new(ByKey("http://a" + tc.target))); got != tc.want {
			t.Errorf("%s covers %s: %v", tc.pattern, tc.target, got)
		}
	}
}

func TestSubjectWithoutPatternsMeetsOnlyTheOtherConditions(t *testing.T) {
	never, quick := regexp.MustCompile("never"), pageSubject().WithoutPatterns()
	sel := Selector{HostPattern: never, TargetPattern: never, TagsPattern: never, TypePattern: never}
	if !new(of(sel)).Covers(&quick) {
		t.Error("a pattern was run")
	}
	sel.Tag = "other"
	if new(of(sel)).Covers(&quick) {
		t.Error("the tag was ignored")
	}
}
