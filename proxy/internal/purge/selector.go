package purge

import (
	"regexp"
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
}

// prepared returns the selector in the form that matching expects.
func (sel Selector) prepared() Selector {
	sel.Target, sel.Prefix = Canonical(sel.Target), Canonical(sel.Prefix)
	sel.Host = siteName(sel.Host)
	return sel
}

// siteName returns a host in lower case, without a default port.
func siteName(host string) string {
	if name, port := message.SplitHost(host); name != "" && (port == "80" || port == "443") {
		host = name
	}
	return strings.ToLower(host)
}

// coversKey checks the conditions that need no response.
func (sel *Selector) coversKey(sub *Subject) bool {
	sub.split()
	return (sel.Target == "" || sel.Target == sub.canonical) &&
		strings.HasPrefix(sub.canonical, sel.Prefix) &&
		(sel.TargetPattern == nil || sel.TargetPattern.MatchString(sub.parts.Target)) &&
		(sel.Host == "" && sel.HostPattern == nil || sel.coversAnyHost(sub))
}

// coversAnyHost tries the Host and those that a proxy in front forwarded: an
// operator may know the site by either.
func (sel *Selector) coversAnyHost(sub *Subject) bool {
	if sel.coversHost(sub.parts.Host) {
		return true
	}
	for facet := range strings.SplitSeq(sub.parts.Facets, "\n") {
		if name, hosts, _ := strings.Cut(facet, "="); strings.HasSuffix(name, "forwarded-host") {
			for host := range strings.SplitSeq(strings.ToLower(hosts), ",") {
				if sel.coversHost(strings.Trim(host, ` "`)) {
					return true
				}
			}
		}
	}
	return false
}

func (sel *Selector) coversHost(host string) bool {
	name, _ := message.SplitHost(host)
	return (sel.Host == "" || sel.Host == host || sel.Host == name) &&
		(sel.HostPattern == nil || sel.HostPattern.MatchString(host) || sel.HostPattern.MatchString(name))
}

// coversResponse checks the other conditions. A response that has not arrived
// yet may turn out to meet them.
func (sel *Selector) coversResponse(sub *Subject) bool {
	return sub.pending || (sel.Tag == "" || sub.tags.has(sel.Tag)) &&
		(sel.TagsPattern == nil || sel.TagsPattern.MatchString(sub.tags.joined())) &&
		(sel.TypePattern == nil || sel.TypePattern.MatchString(sub.head.Get("Content-Type")))
}
