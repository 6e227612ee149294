package purge

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// URLSelectors returns the selectors for everything that is stored for one URL,
// however the rules have keyed it.
type URLSelectors func(host, target string) []Selector

// Selector picks the responses that meet all of its conditions. With none set
// it picks everything.
type Selector struct {
	Host   string `json:"host,omitempty"`   // without a port, it covers every port
	Target string `json:"target,omitempty"` // path and query
	Prefix string `json:"prefix,omitempty"` // of path and query
	Tag    string `json:"tag,omitempty"`

	HostPattern   *regexp.Regexp `json:"host_pattern,omitempty"`
	TargetPattern *regexp.Regexp `json:"target_pattern,omitempty"`
	TagsPattern   *regexp.Regexp `json:"tags_pattern,omitempty"` // on the tags joined by commas
	TypePattern   *regexp.Regexp `json:"type_pattern,omitempty"` // on Content-Type

	upperPattern *regexp.Regexp // TargetPattern with its escapes in upper case, once prepared
}

// SelectPath returns the selectors for a path with any query, or none.
func SelectPath(host, path string) []Selector {
	return []Selector{{Host: host, Target: path}, {Host: host, Prefix: path + "?"}}
}

// SelectorID is equal for selectors with the same conditions.
type SelectorID struct{ host, target, prefix, tag, patterns string }

// ID returns the selector's conditions as a key for a map.
func (sel *Selector) ID() SelectorID {
	id := SelectorID{host: sel.Host, target: sel.Target, prefix: sel.Prefix, tag: sel.Tag}
	if sel.HasPattern() {
		for _, re := range [...]*regexp.Regexp{sel.HostPattern, sel.TargetPattern, sel.TagsPattern, sel.TypePattern} {
			id.patterns += ","
			if re != nil {
				id.patterns += strconv.Quote(re.String())
			}
		}
	}
	return id
}

// Size is the length of the text of the conditions.
func (id SelectorID) Size() int {
	return len(id.host) + len(id.target) + len(id.prefix) + len(id.tag) + len(id.patterns)
}

// HasPattern reports whether any condition is a pattern.
func (sel *Selector) HasPattern() bool {
	return sel.HostPattern != nil || sel.TargetPattern != nil || sel.TagsPattern != nil || sel.TypePattern != nil
}

// prepared returns the selector in the form that matching expects.
func (sel Selector) prepared() Selector {
	sel.Target, sel.Prefix = Canonical(sel.Target), Canonical(sel.Prefix)
	sel.Host = message.SiteName(sel.Host)
	if sel.TargetPattern != nil {
		sel.upperPattern = withUpperEscapes(sel.TargetPattern)
	}
	return sel
}

// coversKey checks the conditions that need no response.
func (sel *Selector) coversKey(sub *Subject) bool {
	sub.split()
	return (sel.Target == "" || sel.Target == sub.canonical) &&
		strings.HasPrefix(sub.canonical, sel.Prefix) &&
		(sel.Host == "" && sel.HostPattern == nil || sel.coversAnyHost(sub)) &&
		(sel.TargetPattern == nil || sub.skipsPatterns || sel.matchesTarget(sub.parts.Target))
}

func (sel *Selector) coversAnyHost(sub *Subject) bool {
	for host := range sub.hosts {
		name, _ := message.SplitHost(host)
		if (sel.Host == "" || sel.Host == host || sel.Host == name) &&
			(sel.HostPattern == nil || sub.skipsPatterns || sel.HostPattern.MatchString(host) || sel.HostPattern.MatchString(name)) {
			return true
		}
	}
	return false
}

// coversResponse checks the conditions on tags and Content-Type.
func (sel *Selector) coversResponse(sub *Subject) bool {
	switch {
	case sel.Tag != "" && !sub.tags.has(sel.Tag):
		return false
	case sub.skipsPatterns:
		return true
	}
	return (sel.TagsPattern == nil || sel.TagsPattern.MatchString(sub.tags.joined())) &&
		(sel.TypePattern == nil || sel.TypePattern.MatchString(cmp.Or(sub.contentType, sub.head.Get("Content-Type"))))
}
