package message

import "strings"

// SplitURL takes an http or https URL apart without re-encoding it.
func SplitURL(url string) (host, target string, ok bool) {
	scheme, rest, _ := strings.Cut(url, "://")
	end := strings.IndexAny(rest+"/", "/?")
	if end == 0 || !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") {
		return "", "", false
	}
	return rest[:end], "/" + strings.TrimPrefix(rest[end:], "/"), true
}

// SplitHost separates a Host from its port, if it has one. An IPv6 address keeps
// its brackets.
func SplitHost(host string) (name, port string) {
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		return host[:colon], host[colon+1:]
	}
	return host, ""
}

// PathOf returns a request target without its query.
func PathOf(target string) string {
	path, _, _ := strings.Cut(target, "?")
	return path
}

// QueryOf returns what follows the first question mark in a target or a URL.
func QueryOf(target string) string {
	_, query, _ := strings.Cut(target, "?")
	return query
}

// SiteName returns a host in lower case, without a default port.
func SiteName(host string) string {
	if name, port := SplitHost(host); name != "" && (port == "80" || port == "443") {
		host = name
	}
	return strings.ToLower(host)
}

// SameSite reports whether two hosts differ in no more than case and a default port.
func SameSite(a, b string) bool { return SiteName(a) == SiteName(b) }
