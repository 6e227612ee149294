package cache

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// shape leaves out of the plan's Target and Header what the policy does not key.
func (a *Answer) shape() {
	p, sent := a.policy, a.Request.Target
	a.KeyedFields = p.keyedFields
	if target := p.Query.apply(&a.scratch, sent); target != sent {
		a.Target, a.Shaped = target, true
		a.DropsUnnamed = p.Query.KeepsOnly && strings.Count(target, "=") < strings.Count(sent, "=")
	}
	// The origin makes the policy's changes to all that it sends, so what it removes or
	// replaces selects nothing. What it sets is the same for every request.
	if edit := p.RequestEdit; edit != nil {
		a.scratch.header = edit.AppendKept(a.scratch.header[:0], a.Header)
		a.Header, a.OwnHeader = a.scratch.header, true
	}
	if a.cookies {
		a.dropIgnoredCookies()
	}
}

// QueryShape says which of a query's parameters are in the key, and in which order.
type QueryShape struct {
	Names     []string // of the parameters that are dropped, or with KeepsOnly of those that are kept
	KeepsOnly bool
	Sort      bool
}

// Apply returns a target as it is keyed.
func (q *QueryShape) Apply(target string) string { return q.apply(new(scratch), target) }

// apply drops and sorts parameters. Those with one name keep their order. The result may lie in s.
func (q *QueryShape) apply(s *scratch, target string) string {
	if len(q.Names) == 0 && !q.KeepsOnly && !q.Sort {
		return target
	}
	path, query, found := strings.Cut(target, "?")
	if !found {
		return target
	}
	kept := s.parameters[:0]
	for parameter := range strings.SplitSeq(query, "&") {
		name := message.Unescape(message.NameOf(parameter), message.AnyByte)
		if parameter != "" && wildcard.Any(q.Names, name) == q.KeepsOnly {
			kept = append(kept, parameter)
		}
	}
	if q.Sort {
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
