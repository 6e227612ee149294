package purge

import (
	"fmt"
	"slices"
	"strings"
)

// modifierFields qualify a purge, or name a part of the cache that Larder takes
// for the whole of it.
var modifierFields = []string{
	"x-cache-tags", "x-host", "x-url", "x-content-type", "x-purge-method", "fastly-soft-purge",
	"varnish-ban-typo3-sitename", "x-site",
}

// refuseUnknown returns an error for the first field that Larder does not read
// and that is suspect by its name in lower case.
func (r PluginRequest) refuseUnknown(suspect func(name string) bool) error {
	for _, name := range r.Fields {
		lower := strings.ToLower(name)
		known := slices.Contains(modifierFields, lower) ||
			slices.ContainsFunc(selectorFields, func(f selectorField) bool { return strings.EqualFold(f.name, name) })
		if !known && suspect(lower) {
			return fmt.Errorf("the field %.60q may say what to purge, and Larder cannot interpret it", name)
		}
	}
	return nil
}

// looksLikeSelector reports whether a field's name suggests that it says what to purge.
func looksLikeSelector(name string) bool {
	return name != "x-datadog-tags" && !isCredential(name) && hasWord(name,
		"tag", "tags", "keys", "xkey", "groups", "ban", "all", "regex", "regexp", "pattern", "wildcard", "invalidate", "invalidates")
}

func isCredential(name string) bool {
	return hasWord(name, "authorization", "auth", "token", "secret", "password")
}

// isIncidental reports whether a field is a credential, or one that HTTP clients,
// proxies and tracers add to any request.
func isIncidental(name string) bool {
	starts := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
	return slices.Contains(incidentalFields, name) || slices.ContainsFunc(incidentalPrefixes, starts) ||
		isCredential(name) || hasWord(name, "trace", "correlation")
}

var (
	incidentalFields = []string{
		"host", "user-agent", "accept", "connection", "proxy-connection", "keep-alive", "te", "expect", "date", "from",
		"transfer-encoding", "upgrade", "http2-settings", "cache-control", "pragma", "priority", "cookie", "origin",
		"referer", "via", "forwarded", "cdn-loop", "x-real-ip", "true-client-ip", "x-scheme", "x-varnish",
		"x-requested-with", "request-id", "traceparent", "tracestate", "baggage", "b3", "newrelic",
		"x-api-key", "x-purge-key", "fastly-key",
	}
	incidentalPrefixes = []string{
		"accept-", "content-", "sec-", "x-forwarded-", "x-original-forwarded-", "x-request-", "x-envoy-", "l5d-",
		"cf-", "x-amzn-", "x-b3-", "x-datadog-", "x-newrelic-", "x-dynatrace", "x-instana-", "elastic-apm-",
	}
)

func hasWord(name string, words ...string) bool {
	own := strings.FieldsFunc(name, func(r rune) bool { return r == '-' || r == '_' })
	return slices.ContainsFunc(own, func(word string) bool { return slices.Contains(words, word) })
}
