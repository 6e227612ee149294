package purge

import "slices"

// lookup finds, among many selectors, the few that can cover a subject.
type lookup struct {
	places        map[place]*conditions
	prefixLengths []int // of the places without a target, ascending
	hasHosts      bool
}

// place is what selectors ask of a key: a host, and a target or a prefix. Each
// may be empty.
type place struct{ host, target, prefix string }

// conditions is what else the selectors of one place ask.
type conditions struct {
	none   bool            // one of them asks nothing more
	tags   map[string]bool // of those that ask only for a tag
	others []Selector
}

func newLookup(prepared []Selector) *lookup {
	l := &lookup{places: map[place]*conditions{}}
	for _, sel := range prepared {
		at := place{host: sel.Host, target: sel.Target}
		if sel.Target == "" {
			at.prefix = sel.Prefix
			l.prefixLengths = append(l.prefixLengths, len(sel.Prefix))
		}
		l.hasHosts = l.hasHosts || sel.Host != ""
		c := l.places[at]
		if c == nil {
			c = &conditions{}
			l.places[at] = c
		}
		switch {
		case sel.HasPattern() || sel.Prefix != at.prefix:
			c.others = append(c.others, sel)
		case sel.Tag == "":
			c.none = true
		case c.tags == nil:
			c.tags = map[string]bool{sel.Tag: true}
		default:
			c.tags[sel.Tag] = true
		}
	}
	slices.Sort(l.prefixLengths)
	l.prefixLengths = slices.Clone(slices.Compact(l.prefixLengths))
	return l
}

func (l *lookup) covers(sub *Subject) bool {
	if l.coversOn("", sub) {
		return true
	}
	var room [4]string
	return l.hasHosts && slices.ContainsFunc(sub.Hosts(room[:]), func(host string) bool { return l.coversOn(host, sub) })
}

func (l *lookup) coversOn(host string, sub *Subject) bool {
	target := sub.Target()
	if l.places[place{host: host, target: target}].metBy(sub) {
		return true
	}
	for _, n := range l.prefixLengths {
		if n <= len(target) && l.places[place{host: host, prefix: target[:n]}].metBy(sub) {
			return true
		}
	}
	return false
}

// metBy reports whether a subject at the place is covered. It accepts nil.
func (c *conditions) metBy(sub *Subject) bool {
	switch {
	case c == nil:
		return false
	case c.none:
		return true
	}
	for tag := range sub.tags.All() {
		if c.tags[tag] {
			return true
		}
	}
	return anyCovers(c.others, sub)
}
