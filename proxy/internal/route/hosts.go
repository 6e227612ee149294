package route

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// hostIndex finds the rules that may match a host without looking at those of other hosts.
// Each of its lists is in the order of the file.
type hostIndex struct {
	anyHost []*rule
	exact   map[string][]*rule
	// A pattern with a * is filed under the text before its first and after its last.
	byEnds map[ends][]*rule
	shapes []shape // those that the keys of byEnds have, each once
}

type ends struct{ head, tail string }

// shape says where in a host to look for some ends. The tail's first byte, which is mostly a dot,
// rules most shapes out without a look-up.
type shape struct {
	head, tail int
	tailStart  byte
}

func (e ends) shape() shape {
	s := shape{head: len(e.head), tail: len(e.tail)}
	if e.tail != "" {
		s.tailStart = e.tail[0]
	}
	return s
}

func newHostIndex(rules []*rule) hostIndex {
	x := hostIndex{exact: map[string][]*rule{}, byEnds: map[ends][]*rule{}}
	for _, r := range rules {
		if len(r.Match.Hosts) == 0 {
			x.anyHost = append(x.anyHost, r)
		}
		for _, pattern := range r.Match.Hosts {
			head, _, isPattern := strings.Cut(pattern, "*")
			if !isPattern {
				x.exact[pattern] = append(x.exact[pattern], r)
				continue
			}
			key := ends{head, pattern[strings.LastIndexByte(pattern, '*')+1:]}
			x.byEnds[key] = append(x.byEnds[key], r)
			if !slices.Contains(x.shapes, key.shape()) {
				x.shapes = append(x.shapes, key.shape())
			}
			if strings.Count(pattern, "*") > 1 {
				r.checksHost = true
			}
		}
	}
	return x
}

func (x *hostIndex) hasHosts() bool { return len(x.exact)+len(x.byEnds) > 0 }

// first returns the first rule from a place in the file on that matches, or nil.
func (x *hostIndex) first(q *query, from int) *rule {
	found := earlier(nil, x.exact[q.host], q, from)
	for _, s := range x.shapes {
		if s.head+s.tail > len(q.host) {
			continue
		}
		key := ends{q.host[:s.head], q.host[len(q.host)-s.tail:]}
		if key.shape() == s {
			found = earlier(found, x.byEnds[key], q, from)
		}
	}
	return earlier(found, x.anyHost, q, from)
}

// earlier returns the first of some rules that matches, if it comes before found, which may be
// nil. Otherwise it returns found.
func earlier(found *rule, rules []*rule, q *query, from int) *rule {
	for _, r := range rules {
		if found != nil && r.place >= found.place {
			break
		}
		if r.place >= from && r.matches(q) {
			return r
		}
	}
	return found
}

// hostName returns a Host as rules match it: in lower case, without a port or a final dot.
func hostName(host string) string {
	name, _ := message.SplitHost(host)
	return strings.ToLower(strings.TrimSuffix(name, "."))
}
