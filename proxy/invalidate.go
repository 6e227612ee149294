package proxy

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// invalidate purges what an unsafe request has changed (RFC 9111 section 4.4,
// RFC 9875 section 3), before its client hears that it has. A POST that a rule
// treats as a query invalidates only the groups that its response names.
func (p *Proxy) invalidate(req *message.Request, res *message.Response, byURL bool) {
	hosts := []string{req.Host}
	if forwarded := req.Header.Get("X-Forwarded-Host"); forwarded != "" && forwarded != req.Host {
		hosts[0] = message.Trim(strings.Split(forwarded, ",")[0])
		hosts = append(hosts, req.Host)
	}
	var selectors []store.Selector
	if byURL && res.Status < http.StatusBadRequest {
		selectors = p.selectURL(hosts[0], req.Target)
		for _, name := range []string{"Location", "Content-Location"} {
			if target, ok := sameOrigin(hosts, req.Target, res.Header.Get(name)); ok && target != req.Target {
				selectors = append(selectors, p.selectURL(hosts[0], target)...)
			}
		}
	}
	groups, _ := store.Groups(res.Header, "Cache-Group-Invalidation")
	for _, group := range groups {
		selectors = append(selectors, store.Selector{Host: hosts[0], Tag: group})
	}
	// Without a host a selector would cover every site.
	if len(selectors) > 0 && hosts[0] != "" {
		p.counters.invalidations.Add(1)
		p.tier.Invalidate(store.Purge{Selectors: selectors})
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
