package purge

import (
	"maps"
	"slices"
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// Overlap is how many of a set of keys lie in a Scope.
type Overlap uint8

// The overlaps, in ascending order.
const (
	NoKeys Overlap = iota
	SomeKeys
	AllKeys
)

// Scope is the hosts and prefixes that some selectors keep to. It lets a walk in
// the order of keys pass over those that cannot be covered.
type Scope struct {
	byHost   map[string]prefixes // under "", those for every host
	hosts    []string            // sorted
	anywhere prefixes            // those of all hosts together
}

// NewScope returns the scope of prepared selectors. It ignores their other conditions.
func NewScope(prepared []Selector) *Scope {
	s := &Scope{byHost: map[string]prefixes{}}
	for _, sel := range prepared {
		s.byHost[sel.Host] = append(s.byHost[sel.Host], sel.Prefix)
		s.anywhere = append(s.anywhere, sel.Prefix)
	}
	for host, own := range s.byHost {
		s.byHost[host] = own.shortest()
	}
	s.hosts, s.anywhere = slices.Sorted(maps.Keys(s.byHost)), s.anywhere.shortest()
	return s
}

// Overlap tells how many of the keys that start with stem lie in the scope, or
// says SomeKeys if it cannot tell. Forwarded means that Subject.Forwarded holds
// for any of them.
func (s *Scope) Overlap(stem string, forwarded bool) Overlap {
	parts := keying.Split(stem)
	target := parts.Target
	if cut := strings.LastIndexByte(target, '%'); cut >= 0 && cut >= len(target)-2 {
		target = target[:cut] // the stem ends within an escape
	}
	target = Canonical(target)
	name, _ := message.SplitHost(parts.Host)
	overlap := s.byHost[""].overlap(target)
	if parts.Target != "" {
		overlap = max(overlap, s.byHost[parts.Host].overlap(target), s.byHost[name].overlap(target))
	} else if anyStartsWith(s.hosts, parts.Host) || s.byHost[name] != nil { // the stem ends within the host
		overlap = max(overlap, SomeKeys)
	}
	if forwarded {
		overlap = max(overlap, min(SomeKeys, s.anywhere.overlap(target)))
	}
	return overlap
}

// prefixes are sorted, and none starts with another.
type prefixes []string

// shortest brings prefixes into that form.
func (p prefixes) shortest() prefixes {
	slices.Sort(p)
	kept := p[:0]
	for _, prefix := range p {
		if len(kept) == 0 || !strings.HasPrefix(prefix, kept[len(kept)-1]) {
			kept = append(kept, prefix)
		}
	}
	return kept
}

// overlap tells how many of the targets that start with stem have one of the prefixes.
func (p prefixes) overlap(stem string) Overlap {
	switch i, found := slices.BinarySearch(p, stem); {
	case found || i > 0 && strings.HasPrefix(stem, p[i-1]):
		return AllKeys
	case i < len(p) && strings.HasPrefix(p[i], stem):
		return SomeKeys
	}
	return NoKeys
}

func anyStartsWith(sorted []string, stem string) bool {
	i, _ := slices.BinarySearch(sorted, stem)
	return i < len(sorted) && strings.HasPrefix(sorted[i], stem)
}
