package advice

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/config"
)

// Report is the answer of /advice.
type Report struct {
	Application string       `json:"application,omitempty"` // the profile of the one that is recognised
	Advice      []Suggestion `json:"advice"`                // the greatest gain first
	// SessionCookies cause passes too, but seem to identify users, and so are left alone.
	SessionCookies []string `json:"session_cookies"`
	SizeCurve      []Point  `json:"size_curve"`
}

// Suggestion is one change. It has either a Setting or a Rule.
type Suggestion struct {
	Kind    string   `json:"kind"`
	Summary string   `json:"summary"`
	Share   float64  `json:"share"`             // of recent requests that it could turn into hits
	Names   []string `json:"names,omitempty"`   // of the cookies, parameters or fields
	Setting string   `json:"setting,omitempty"` // as NAME=value
	Rule    string   `json:"rule,omitempty"`    // a whole rules file
	Where   string   `json:"where,omitempty"`   // how to use Rule
	SafeIf  string   `json:"safe_if"`
}

// Situation is what a report needs to know beside the traffic.
type Situation struct {
	Profile  string
	HasRules bool
	// These count from the start of the process.
	Requests, Passes, Misses int64
}

const (
	minShare = 0.005
	// A name is shown once so many requests have had it, which a stray secret has not.
	minSamples = 2
	maxShown   = 12
)

// Report ranks the changes that the traffic so far calls for.
func (a *Advisor) Report(s Situation) Report {
	a.mu.Lock()
	defer a.mu.Unlock()
	r := Report{SessionCookies: namesOf(a.sessions.top(maxShown, repeats)), SizeCurve: a.curve.points(s.Requests-s.Passes, s.Misses)}
	r.Advice = slices.DeleteFunc(append(a.cures(s), moreMemory(r.SizeCurve, s)), func(s Suggestion) bool { return s.Share < minShare })
	if app := a.application(); app != nil {
		r.Application = app.profile
		if s.Profile == "" {
			r.Advice = slices.Insert(r.Advice, 0, Suggestion{
				Kind: "profile", Share: a.curable / max(a.requests, 1), Setting: "LARDER_PROFILE=" + app.profile, SafeIf: app.needs,
				Summary: "The application looks like " + app.title + ". Its profile knows which cookies, paths and parameters matter, so try it before any rule.",
			})
		}
	}
	slices.SortStableFunc(r.Advice, func(a, b Suggestion) int { return cmp.Compare(b.Share, a.Share) })
	return r
}

func repeats(item ranked) bool { return item.samples >= minSamples }

// seldomMatters allows for the odd change of content that an edit explains.
func seldomMatters(item ranked) bool { return repeats(item) && item.marked*10 <= item.count }

// cures returns a suggestion for each cause, with a share of zero if it has nothing to name.
func (a *Advisor) cures(s Situation) (all []Suggestion) {
	suggest := func(c *cause, keep func(ranked) bool, word func(names []string) Suggestion) {
		items := c.names.top(maxShown, keep)
		var named float64
		for _, item := range items {
			named += item.count
		}
		suggestion := word(namesOf(items))
		if !c.harmful {
			suggestion.Share = min(c.requests, named) / max(a.requests, 1)
		}
		if suggestion.Rule != "" {
			suggestion.Rule, suggestion.Where = "rules:\n  - "+suggestion.Rule+"\n", whereToPaste(s, c.rule)
		}
		all = append(all, suggestion)
	}
	suggest(&a.lifetime, repeats, func([]string) Suggestion {
		return Suggestion{
			Kind: "lifetime", Summary: "Responses state no lifetime, and so pass. Visitors with cookies need any advice on those as well.", Setting: "LARDER_DEFAULT_TTL=1m",
			SafeIf: "Those responses may be a minute old, and are the same for every request without credentials: none depends on the client's address, or on a header that its Vary leaves out.",
		}
	})
	suggest(&a.cookies, func(item ranked) bool { return repeats(item) && !a.httpOnly.has(string(item.name)) }, func(names []string) Suggestion {
		return Suggestion{
			Kind: "cookies", Names: names, Summary: "Requests pass, or get a copy of their own, because of these cookies: " + strings.Join(names, ", ") + ".",
			Rule:   "key:\n      ignore_cookies: " + yamlList(names),
			SafeIf: "No page depends on these cookies. The application no longer gets them when Larder fills the cache, so leave out any that signs a user in or picks a language, a currency or an experiment.",
		}
	})
	suggest(&a.query, seldomMatters, func(names []string) Suggestion {
		return Suggestion{
			Kind: "query", Names: names, Summary: "The same page is stored again and again because of these query parameters: " + strings.Join(names, ", ") + ".",
			Rule:   "key:\n      drop_query: " + yamlList(names),
			SafeIf: "The application never reads these parameters, to choose content or to grant access, and none is there to make browsers fetch a new version of a file. Scripts in the page still see them.",
		}
	})
	suggest(&a.vary, seldomMatters, func(names []string) Suggestion {
		return Suggestion{
			Kind: "vary", Names: names, Summary: "A copy is stored for each value of these request headers, which responses name in Vary: " + strings.Join(names, ", ") + ".",
			Rule:   "request_headers:\n      remove: " + yamlList(names),
			SafeIf: "The application needs these headers on no request under the rule: it serves no other page to phones or in other languages by them, and checks no form's origin by them. It is better still to have it leave them out of Vary.",
		}
	})
	suggest(&a.setCookie, repeats, func(names []string) Suggestion {
		return Suggestion{
			Kind: "set-cookie", Names: names, Summary: "Responses pass because they set these cookies: " + strings.Join(names, ", ") + ".",
			Setting: "LARDER_SET_COOKIE=strip",
			SafeIf:  "No page of the site that has or gets a lifetime holds anything that goes with a cookie it sets, such as a form's token, and visitors can do without the cookie: only the one whose request fetches a page gets it.",
		}
	})
	suggest(&a.staticFiles, repeats, func(extensions []string) Suggestion {
		for i := range extensions {
			extensions[i] = "*" + extensions[i]
		}
		return Suggestion{
			Kind: "static-files", Summary: "Static files pass for visitors who have a session.",
			Rule:   "match:\n      path: " + yamlList(extensions) + "\n    key:\n      ignore_cookies: \"*\"",
			SafeIf: "Files with these endings are the same for everyone and need no sign-in. The application no longer gets cookies with them.",
		}
	})
	return all
}

func moreMemory(curve []Point, s Situation) (suggestion Suggestion) {
	gain := func(p Point) float64 {
		return (p.HitRatio - curve[actual].HitRatio) * float64(s.Requests-s.Passes) / float64(max(s.Requests, 1))
	}
	// It names the smallest size that has most of what the largest would gain.
	most := gain(curve[len(curve)-1])
	for _, p := range curve[actual+1:] {
		if most >= 0.02 && gain(p) >= most/2 {
			size := config.Size(p.BudgetBytes)
			return Suggestion{
				Kind: "size", Share: gain(p), Setting: "LARDER_CACHE_SIZE=" + size.String(),
				Summary: fmt.Sprintf("A cache of %s would have had a hit ratio of %.0f%%, against %.0f%%.", size, 100*p.HitRatio, 100*curve[actual].HitRatio),
				SafeIf:  "The machine or the container has that much memory to spare, and a third more.",
			}
		}
	}
	return suggestion
}

func whereToPaste(s Situation, matched string) string {
	where := "Save it as rules.yaml and set LARDER_RULES=rules.yaml. Give each rule but the last continue: true, or it hides those after it."
	if s.HasRules {
		where = "Add these keys to the rule for those requests"
		if matched != "" {
			where += fmt.Sprintf(", lately %q", matched)
		}
		where += ", or put the rule first and give it continue: true."
	}
	if s.Profile != "" {
		where += " Your drop_query or ignore_cookies replaces the profile's, so add the names that this prints: larder profile " + s.Profile
	}
	return where
}

func namesOf(items []ranked) []string {
	names := []string{}
	for _, item := range items {
		names = append(names, string(item.name))
	}
	return names
}

func yamlList(names []string) string {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = strconv.Quote(name)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}
