package cache

import (
	"math"
	"slices"
	"strings"
	"sync"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Policy is how a class of requests is keyed, and how their responses are judged. In its lists
// of names, except KeyHeaders, * stands for any run of characters.
type Policy struct {
	Judge   rfc9111.Policy
	Sources Sources

	// Identity is a facet of the key. It stands for all that shapes a response and is not in the
	// key otherwise, and is empty if nothing does. Policies with one Identity share entries.
	Identity string
	// FormerIdentity is what released versions had in its place, if their entries will do.
	FormerIdentity string

	Bypass        bool
	BypassCookies []string
	ClientRefresh bool // honour a request's no-cache, max-age and min-fresh

	Query         QueryShape
	KeyHeaders    []string
	KeyCookies    []string
	IgnoreCookies []string
	Analytics     *wildcard.Set // the cookies that only scripts read
	// CachesPost has POST and QUERY cached by a body of up to MaxContent bytes.
	CachesPost bool
	MaxContent int64

	// KeepsOnWrite means that an unsafe request invalidates no URL.
	KeepsOnWrite bool
	// CoversPath reports whether Query holds for a path that an unsafe request invalidates. If it
	// is nil, Query holds for every path.
	CoversPath func(path string) bool

	// RequestEdit is what the Origin does to each request. These are nil for no change.
	RequestEdit, ResponseEdit *message.Edit
	ESI                       esi.Mode

	formerFacet string
	keyedFields []string           // the request fields that the key depends on
	selectURL   purge.URLSelectors // nil with KeepsOnWrite
}

// Sources name where the lifetimes of a policy come from, for explanations. An empty one
// stands for that of Options.Sources, or else for the proxy's setting.
type Sources struct{ DefaultTTL, MaxTTL, NegativeTTL string }

// NewPolicy returns a policy that is ready for use, and must not be changed.
func NewPolicy(p Policy) *Policy {
	p.Judge.Stamp = stamps.of(p.Judge, p.Sources)
	p.keyedFields = slices.Clip(p.KeyHeaders)
	p.KeyHeaders = nil
	for _, name := range p.keyedFields { // A key has the names in lower case.
		p.KeyHeaders = append(p.KeyHeaders, strings.ToLower(name))
	}
	if len(p.KeyCookies) > 0 {
		p.keyedFields = append(p.keyedFields, "Cookie")
	}
	if p.FormerIdentity != "" {
		p.formerFacet = string(keying.AppendFacet(nil, identityFacet, p.FormerIdentity))
	}
	if !p.KeepsOnWrite {
		p.selectURL = p.selectKeyed
	}
	return &p
}

// selectKeyed returns the selectors for a URL that a request under the policy has changed: as
// it was given, and as the policy would key it. Other policies have no say. One that keeps
// only some parameters of a GET would let a POST to /?ajax=1 purge /.
func (p *Policy) selectKeyed(host, target string) []purge.Selector {
	selectors := []purge.Selector{{Host: host, Target: target}}
	keyed := p.Query.Apply(target)
	if keyed != target && (p.CoversPath == nil || p.CoversPath(message.PathOf(target))) {
		selectors = append(selectors, purge.Selector{Host: host, Target: keyed})
	}
	return selectors
}

// stamps numbers the ways of judging, so that a stored response says in two bytes which one
// gave it its lifetimes. The numbers outlast a reload, and so do the responses that have them.
var stamps stampTable

type stampTable struct {
	mu      sync.Mutex
	numbers map[judging]uint16
	sources []Sources // by stamp, from 1
}

type judging struct {
	rfc9111.Policy
	Sources
}

// of returns zero once the numbers have run out. Such a policy judges a response at each hit.
func (t *stampTable) of(p rfc9111.Policy, sources Sources) uint16 {
	t.mu.Lock()
	defer t.mu.Unlock()
	p.Stamp = 0
	stamp, known := t.numbers[judging{p, sources}]
	if known || len(t.sources) == math.MaxUint16 {
		return stamp
	}
	if t.numbers == nil {
		t.numbers = map[judging]uint16{}
	}
	t.sources = append(t.sources, sources)
	stamp = uint16(len(t.sources))
	t.numbers[judging{p, sources}] = stamp
	return stamp
}

func (t *stampTable) sourcesOf(stamp uint16) Sources {
	t.mu.Lock()
	defer t.mu.Unlock()
	if stamp == 0 {
		return Sources{}
	}
	return t.sources[stamp-1]
}
