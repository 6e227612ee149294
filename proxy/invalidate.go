package proxy

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// invalidate purges what an unsafe request has changed (RFC 9111 section 4.4,
// RFC 9875 section 3), before its client hears that it has. If the answer never
// came, res is nil: the change may have been made, so the URL is made stale. A
// POST that a rule treats as a query invalidates only the groups that it names.
func (p *Proxy) invalidate(req *message.Request, res *message.Response, byURL bool) {
	forwarded, _, _ := strings.Cut(req.Header.Get("X-Forwarded-Host"), ",")
	// The purge log keeps these, and must not keep the whole request with them.
	host, target := strings.Clone(cmp.Or(message.Trim(forwarded), req.Host)), strings.Clone(req.Target)
	purge := store.Purge{Soft: res == nil}
	if res == nil {
		res = &message.Response{}
	}
	if byURL && res.Status < http.StatusBadRequest {
		purge.Selectors = p.selectURL(host, target)
		for _, name := range []string{"Location", "Content-Location"} {
			if other, ok := sameOrigin([]string{host, req.Host}, target, res.Header.Get(name)); ok && other != target {
				purge.Selectors = append(purge.Selectors, p.selectURL(host, strings.Clone(other))...)
			}
		}
	}
	groups, _ := store.Groups(res.Header, "Cache-Group-Invalidation")
	for _, group := range groups {
		purge.Selectors = append(purge.Selectors, store.Selector{Host: host, Tag: strings.Clone(group)})
	}
	// Without a host a selector would cover every site.
	if len(purge.Selectors) > 0 && host != "" {
		p.counters.invalidations.Add(1)
		p.tier.Invalidate(purge)
	}
}

// sameOrigin resolves a reference against a request, and returns its target if
// it stays on one of the request's hosts.
func sameOrigin(hosts []string, target, reference string) (string, bool) {
	base, err := url.ParseRequestURI(target)
	if err != nil || reference == "" {
		return "", false
	}
	resolved, err := base.Parse(reference)
	if err != nil || resolved.Opaque != "" {
		return "", false
	}
	same := func(host string) bool { return store.SiteName(host) == store.SiteName(resolved.Host) }
	return resolved.RequestURI(), resolved.Host == "" || slices.ContainsFunc(hosts, same)
}
