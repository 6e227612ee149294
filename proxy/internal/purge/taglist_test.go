package purge

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
)

func tagged(list string) *Subject {
	tags, _ := ParseTags(message.Header{{Name: "X-Cache-Tags", Value: list}}, "")
	return new(Response("http://a/", tags, message.NewHead(&message.Response{Status: 200})))
}

func byIndex(selectors []Selector) bool {
	return !slices.ContainsFunc(selectors, func(sel Selector) bool { return sel.Tag == "" })
}

func TestAnchoredListPicksWhatItsPatternDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	someTags := func() []string {
		letters := []rune("ab1.é|")
		tags := make([]string, 1+random.IntN(8))
		for i := range tags {
			for range 1 + random.IntN(3) {
				tags[i] += string(letters[random.IntN(len(letters))])
			}
		}
		return tags
	}
	for range 500 {
		listed := someTags()
		for i, tag := range listed {
			listed[i] = regexp.QuoteMeta(tag)
		}
		for _, pattern := range []string{
			"(^|,)(" + strings.Join(listed, "|") + ")(,|$)",
			"((^|,)" + strings.Join(listed, "(,|$))|((^|,)") + "(,|$))",
			"(?:^|,)" + strings.Join(listed, "(?:,|$)|(?:^|,)") + "(?:,|$)",
		} {
			selectors, err := selectByTagsPattern(pattern, random.IntN(2) == 0)
			if err != nil || !byIndex(selectors) {
				t.Fatalf("%s gives %q, %v", pattern, Describe(of(selectors...)), err)
			}
			p, re := of(selectors...), regexp.MustCompile(pattern)
			for range 20 {
				if list := strings.Join(someTags(), ","); p.Covers(tagged(list)) != re.MatchString(list) {
					t.Fatalf("%s and %q differ on %s", pattern, Describe(p), list)
				}
			}
		}
	}
}

func TestFullBatchGoesByTheIndex(t *testing.T) {
	var tags []string
	for i := range 2000 {
		tags = append(tags, fmt.Sprint("p", i*7))
	}
	for pattern, want := range map[string]int{
		"(^|,)(" + strings.Join(tags, "|") + ")(,|$)":                   2000,
		"((^|,)" + strings.Join(tags[:800], "(,|$))|((^|,)") + "(,|$))": 800,
	} {
		if selectors, err := selectByTagsPattern(pattern, false); err != nil || len(selectors) != want || !byIndex(selectors) {
			t.Errorf("%.30s gives %d selectors, %v; want %d tags", pattern, len(selectors), err, want)
		}
	}
}

func TestTagWithSpacesNeedsAllOfItsWords(t *testing.T) {
	p := of(SelectTag("New York City")...)
	for list, want := range map[string]bool{
		"New York City": true, "City,York,a,New York City": true, "York,a,New York City": true,
		"New York": false, "New Jersey City": false, "York City": false, "New Yorker City": false,
	} {
		if got := p.Covers(tagged(list)); got != want {
			t.Errorf("it covers %q: %v", list, got)
		}
	}
}

// Whatever becomes of a pattern, it must pick no less.
func FuzzTagsPattern(f *testing.F) {
	f.Add("((^|,)a(,|$))|((^|,)b.(,|$))|^c", "x,bb")
	f.Add("(^|,)[a-z]{9}(,|$)", "abcdefghi")
	f.Add(`(^|,)a,b(,.+)?$`, "a,b,c")
	f.Add(`(?i)(^|,)a(,|$)`, "A")
	f.Add(`(^|,)(a|\s*b c?)(,|$)`, "a")
	f.Fuzz(func(t *testing.T, pattern, list string) {
		selectors, err := selectByTagsPattern(pattern, false)
		sub := tagged(list)
		if err != nil || sub.tags == "" || strings.ContainsAny(list, "\n\f\r") {
			return
		}
		joined := strings.Join(slices.Collect(sub.tags.All()), ",")
		if p := of(selectors...); regexp.MustCompile(pattern).MatchString(joined) && !p.Covers(sub) {
			t.Errorf("%q became %q, which misses %q", pattern, Describe(p), joined)
		}
	})
}
