package respond

import (
	"net/url"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// withDroppedParameters returns a redirect's Location with the query parameters that a
// rule kept from the upstream, so that the page it leads to still has them.
func withDroppedParameters(location string, plan *engine.Plan) string {
	if !staysOnSite(location, plan.Request) {
		return location
	}
	location, fragment, hasFragment := strings.Cut(location, "#")
	known := map[string]bool{}
	for _, address := range [...]string{plan.Target, location} {
		for parameter := range strings.SplitSeq(message.QueryOf(address), "&") {
			known[message.NameOf(parameter)] = true
		}
	}
	out, separator := []byte(location), "?"
	if strings.HasSuffix(location, "?") {
		separator = ""
	} else if strings.Contains(location, "?") {
		separator = "&"
	}
	for parameter := range strings.SplitSeq(message.QueryOf(plan.Request.Target), "&") {
		if parameter != "" && !known[message.NameOf(parameter)] {
			out = append(append(out, separator...), parameter...)
			separator = "&"
		}
	}
	if hasFragment {
		out = append(append(out, '#'), fragment...)
	}
	return string(out)
}

// staysOnSite reports whether a Location is on the request's host, with or without www.
// The parameters are no business of any other site's.
func staysOnSite(location string, req *message.Request) bool {
	to, err := url.Parse(location)
	if err != nil || to.Opaque != "" || to.Scheme != "" && to.Scheme != "http" && to.Scheme != "https" {
		return false
	}
	site := func(host string) string {
		name, _ := message.SplitHost(host)
		return strings.TrimPrefix(strings.ToLower(name), "www.")
	}
	return to.Host == "" || site(to.Host) == site(req.Host) || site(to.Host) == site(req.OriginalHost())
}
