package route

import (
	"maps"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// SelectURL returns the selectors for everything stored for one URL: as it was given, and then
// as each rule that may apply would key it. The rules' hosts are ignored: a proxy in front may
// send another Host than the one that the caller knows.
func (t *Table) SelectURL(host, target string) []purge.Selector {
	selectors := []purge.Selector{{Host: host, Target: target}}
	if !strings.Contains(target, "?") {
		return selectors
	}
	add := func(shape cache.QueryShape) {
		if keyed := (purge.Selector{Host: host, Target: shape.Apply(target)}); !slices.Contains(selectors, keyed) {
			selectors = append(selectors, keyed)
		}
	}
	path := message.Unescape(message.PathOf(target), isText)
	rules := mayApply(t.own, path)
	for _, name := range slices.Sorted(maps.Keys(t.profiles)) {
		rules = append(rules, mayApply(t.profiles[name], path)...)
	}
	// One layer may drop parameters, and another sort the rest.
	sorts := slices.ContainsFunc(rules, func(r *rule) bool { return r.SortQuery.Value })
	layered := len(t.profiles) > 0 || slices.ContainsFunc(rules, func(r *rule) bool { return r.Continue })
	for _, r := range rules {
		shape := queryShape(&r.Handling)
		add(shape)
		if sorts && layered {
			shape.Sort = !shape.Sort
			add(shape)
		}
	}
	return selectors
}

// mayApply returns the rules that some request for a path could match.
func mayApply(rules []*rule, path string) (found []*rule) {
	for _, r := range rules {
		if !r.coversPath(path) {
			continue
		}
		found = append(found, r)
		if m := &r.Match; !r.Continue && len(m.Hosts)+len(m.Methods)+len(m.Conditions) == 0 {
			break // No request for the path gets past this rule.
		}
	}
	return found
}
