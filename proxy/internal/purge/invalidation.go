package purge

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Invalidation returns the purge of what an unsafe request has changed (RFC 9111
// section 4.4, RFC 9875 section 3), which may have no selectors. If the answer
// never came, res is nil: the change may have been made, so the URL is made stale.
// Without selectURL, only the groups that the response names are purged.
func Invalidation(req *message.Request, res *message.Response, selectURL URLSelectors) Purge {
	// The log keeps these, and must not keep the whole request with them.
	host, target := strings.Clone(req.OriginalHost()), strings.Clone(req.Target)
	if host == "" { // a selector without one would cover every site
		return Purge{}
	}
	purge := Purge{Soft: res == nil, KeepMarkers: true}
	if res == nil {
		res = &message.Response{}
	}
	if selectURL != nil && res.Status < http.StatusBadRequest {
		purge.Selectors = selectURL(host, target)
		for _, name := range []string{"Location", "Content-Location"} {
			if other, ok := sameOrigin([]string{host, req.Host}, target, res.Header.Get(name)); ok && other != target {
				purge.Selectors = append(purge.Selectors, selectURL(host, strings.Clone(other))...)
			}
		}
	}
	groups, _ := parseGroups(res.Header, "Cache-Group-Invalidation")
	for _, group := range groups {
		purge.Selectors = append(purge.Selectors, Selector{Host: host, Tag: strings.Clone(group)})
	}
	return purge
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
	same := func(host string) bool { return message.SameSite(host, resolved.Host) }
	return resolved.RequestURI(), resolved.Host == "" || slices.ContainsFunc(hosts, same)
}
