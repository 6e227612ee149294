package route

import (
	"net/http"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// applyRule does what a rule does to a request. The request itself stays as it was
// sent, for a pass. The plan's Target and Header become what is keyed, and what a
// fill sends.
func (r *Route) applyRule() {
	rule, req := r.rule, r.Request
	r.CachedPost = rule.Key.Body.Set && req.Upgrade == "" && (req.Method == http.MethodPost || req.Method == "QUERY")
	if r.CachedPost {
		r.SelectURL = nil
	}
	switch {
	case r.Bypass != vocab.None && !r.CachedPost:
	case rule.Bypass:
		r.Bypass = vocab.RuleBypass
	case len(rule.BypassCookies) > 0 && hasCookie(req.Header, rule.BypassCookies):
		r.Bypass = vocab.BypassCookie
	case r.CachedPost && !r.Conditional:
		r.readContent()
	}
	if r.Bypass != vocab.None {
		return
	}
	r.KeyedFields = rule.keyedFields
	if target := rule.shapeTarget(&r.scratch, req.Target); target != req.Target {
		r.Target, r.Shaped = target, true
		r.DropsUnnamed = rule.Key.KeepQuery != nil && strings.Count(target, "=") < strings.Count(req.Target, "=")
	}
	// The forwarder makes the rule's changes to all that goes upstream, so what it
	// removes or replaces selects nothing. What it sets is the same for every request.
	if edit := rule.requestEdit; edit != nil {
		r.scratch.header = edit.AppendKept(r.scratch.header[:0], r.Header)
		r.Header, r.OwnHeader = r.scratch.header, true
	}
	if r.credentials {
		r.dropIgnoredCookies()
	}
}

// shapeTarget drops and sorts query parameters. Those with one name keep their order.
// The result may lie in s.
func (r *rule) shapeTarget(s *scratch, target string) string {
	path, query, found := strings.Cut(target, "?")
	key := &r.Key
	if !found || len(key.DropQuery) == 0 && key.KeepQuery == nil && !key.SortQuery {
		return target
	}
	kept := s.parameters[:0]
	for parameter := range strings.SplitSeq(query, "&") {
		name := message.Unescape(message.NameOf(parameter), message.AnyByte)
		if parameter != "" && !wildcard.Any(key.DropQuery, name) && (key.KeepQuery == nil || wildcard.Any(*key.KeepQuery, name)) {
			kept = append(kept, parameter)
		}
	}
	if key.SortQuery {
		slices.SortStableFunc(kept, func(a, b string) int { return strings.Compare(message.NameOf(a), message.NameOf(b)) })
	}
	s.target = append(s.target[:0], path...)
	separator := byte('?')
	for _, parameter := range kept {
		s.target = append(append(s.target, separator), parameter...)
		separator = '&'
	}
	clear(kept)
	s.parameters = kept
	return message.Borrow(s.target)
}
