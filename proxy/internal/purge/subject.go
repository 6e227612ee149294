package purge

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// Subject is a response as a selector sees it.
type Subject struct {
	Marker bool // it is a pass marker, and not a response

	key         string
	tags        Tags
	head        message.Head
	contentType string // if there is no head
	// skipsPatterns means that every pattern is taken to match, without being run.
	skipsPatterns bool

	// These are worked out from the key on first use.
	parts     keying.Parts
	canonical string
}

// Response returns the subject for a response under a key.
func Response(key string, tags Tags, head message.Head) Subject {
	return Subject{key: key, tags: tags, head: head}
}

// Stored returns the subject for a response whose head is not in memory.
func Stored(key string, tags Tags, contentType string) Subject {
	return Subject{key: key, tags: tags, contentType: contentType}
}

// ByKey returns the subject for a response that has not arrived. A purge by tag does
// not cover it, and has to be tried again when the tags are known.
func ByKey(key string) Subject { return Subject{key: key} }

// WithoutPatterns returns the subject for a check under a lock. No pattern is run
// on it: a purge covers it if the other conditions of a selector hold.
func (sub *Subject) WithoutPatterns() Subject {
	quick := *sub
	quick.skipsPatterns = true
	return quick
}

// Target is the Target of the prepared selectors that cover the subject.
func (sub *Subject) Target() string {
	sub.split()
	return sub.canonical
}

// Hosts returns each Host by which a prepared selector covers the subject, once. It
// uses room if that is large enough.
func (sub *Subject) Hosts(room []string) []string {
	sub.split()
	hosts := room[:0]
	for host := range sub.hosts {
		name, _ := message.SplitHost(host)
		hosts = append(hosts, host, name)
	}
	slices.Sort(hosts)
	return slices.DeleteFunc(slices.Compact(hosts), func(host string) bool { return host == "" })
}

// forwardedHost ends the names of the facets that hold a forwarded host.
const forwardedHost = "forwarded-host"

// Forwarded reports whether the subject may have a host beside that of its URL.
func (sub *Subject) Forwarded() bool {
	sub.split()
	return strings.Contains(sub.parts.Facets, forwardedHost)
}

// hosts yields the Host and those that a proxy in front forwarded: an operator
// may know the site by either.
func (sub *Subject) hosts(yield func(string) bool) {
	if !yield(sub.parts.Host) {
		return
	}
	for facet := range strings.SplitSeq(sub.parts.Facets, "\n") {
		if name, hosts, _ := strings.Cut(facet, "="); strings.HasSuffix(name, forwardedHost) {
			for host := range strings.SplitSeq(strings.ToLower(hosts), ",") {
				if !yield(strings.Trim(host, ` "`)) {
					return
				}
			}
		}
	}
}

func (sub *Subject) split() {
	if sub.parts.URL == "" {
		sub.parts = keying.Split(sub.key)
		sub.canonical = Canonical(sub.parts.Target)
	}
}

// Canonical gives the spellings of one target a single form, so that a purge
// finds /caf%C3%A9 as /café and ?q=a+b as ?q=a b. Escaped delimiters stay
// escaped: /a%2Fb is not /a/b.
func Canonical(target string) string {
	delimitsNothing := func(c byte) bool { return strings.IndexByte("/?&=#%", c) < 0 }
	return strings.ReplaceAll(message.NormaliseEscapes(target, delimitsNothing), "+", " ")
}
