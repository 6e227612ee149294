package store

import (
	"regexp"
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// Selector picks the responses that meet all of its conditions. With none set
// it picks everything. The shared tier's purge log stores its JSON form.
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
	sel.Target, sel.Prefix = canonical(sel.Target), canonical(sel.Prefix)
	sel.Host = SiteName(sel.Host)
	return sel
}

// SiteName returns a host in lower case, without a default port.
func SiteName(host string) string {
	if name, port := message.SplitHost(host); name != "" && (port == "80" || port == "443") {
		host = name
	}
	return strings.ToLower(host)
}

// subject is a key as a selector sees it.
type subject struct {
	keying.Parts
	canonical string
}

func subjectOf(key string) subject {
	parts := keying.Split(key)
	return subject{parts, canonical(parts.Target)}
}

// coversKey checks the conditions that need no response.
func (sel *Selector) coversKey(sub *subject) bool {
	return (sel.Target == "" || sel.Target == sub.canonical) &&
		strings.HasPrefix(sub.canonical, sel.Prefix) &&
		(sel.TargetPattern == nil || sel.TargetPattern.MatchString(sub.Target)) &&
		(sel.Host == "" && sel.HostPattern == nil || sel.coversAnyHost(sub))
}

// coversAnyHost tries the Host and those that a proxy in front forwarded: an
// operator may know the site by either.
func (sel *Selector) coversAnyHost(sub *subject) bool {
	if sel.coversHost(sub.Host) {
		return true
	}
	for facet := range strings.SplitSeq(sub.Facets, "\n") {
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
// yet, nil, may turn out to meet them.
func (sel *Selector) coversResponse(r *Response) bool {
	return r == nil || (sel.Tag == "" || r.Tags.has(sel.Tag)) &&
		(sel.TagsPattern == nil || sel.TagsPattern.MatchString(strings.TrimSuffix(strings.ReplaceAll(string(r.Tags), "\n", ","), ","))) &&
		(sel.TypePattern == nil || sel.TypePattern.MatchString(r.Message().Header.Get("Content-Type")))
}

// canonical gives the spellings of one target a single form, so that a purge
// finds /caf%C3%A9 as /café and ?q=a+b as ?q=a b. Escaped delimiters stay
// escaped: /a%2Fb is not /a/b.
func canonical(target string) string {
	delimitsNothing := func(c byte) bool { return strings.IndexByte("/?&=#%", c) < 0 }
	return strings.ReplaceAll(message.NormaliseEscapes(target, delimitsNothing), "+", " ")
}
