package route

import (
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// match returns the first rule for a request. Applications differ in how far
// they decode and tidy a path, and Larder passes it on untouched. So a path is
// ambiguous if that could make the application serve one that belongs to another rule.
func (t *Table) match(req *message.Request) (found *rule, unambiguous bool) {
	if len(t.rules) == 0 {
		return nil, true
	}
	host, sent := hostName(req.Host), message.PathOf(req.Target)
	first := func(path string) *rule {
		for _, rule := range t.rules {
			if rule.covers(host, path) && rule.allows(req.Method) && rule.meets(req) {
				return rule
			}
		}
		return nil
	}
	found = first(message.Unescape(sent, isText))
	if !strings.ContainsAny(sent, `%\;`) && !strings.Contains(sent, "/.") && !strings.Contains(sent, "//") {
		return found, true
	}
	decoded := message.Unescape(sent, message.AnyByte)
	for _, reading := range [...]string{sent, decoded} {
		reading = message.Unescape(reading, isText)
		for _, cleaned := range [...]string{reading, cleanPath(reading), cleanPath(withoutParameters(strings.ReplaceAll(reading, `\`, "/")))} {
			if first(cleaned) != found {
				return nil, false
			}
		}
	}
	return found, true
}

// hostName returns a Host as rules match it: in lower case, without a port or a final dot.
func hostName(host string) string {
	name, _ := message.SplitHost(host)
	return strings.ToLower(strings.TrimSuffix(name, "."))
}

func (r *rule) covers(host, path string) bool {
	return (len(r.Match.Host) == 0 || wildcard.Any(r.Match.Host, host)) && r.coversPath(path)
}

func (r *rule) coversPath(path string) bool { return len(r.paths) == 0 || wildcard.Any(r.paths, path) }

func (r *rule) allows(method string) bool {
	return len(r.Match.Method) == 0 || wildcard.Any(r.Match.Method, method) ||
		method == http.MethodHead && wildcard.Any(r.Match.Method, http.MethodGet)
}

// isText picks the bytes that a client has to escape, and that delimit nothing.
func isText(c byte) bool { return c == ' ' || c >= 0x80 }

// cleanPath resolves dot segments and merges slashes, keeping one at the end.
func cleanPath(p string) string {
	cleaned := path.Clean(p)
	if cleaned != "/" && (strings.HasSuffix(p, "/") || strings.HasSuffix(p, "/.") || strings.HasSuffix(p, "/..")) {
		cleaned += "/"
	}
	return cleaned
}

// withoutParameters drops what follows a semicolon in each segment, as servlet
// containers do.
func withoutParameters(p string) string {
	segments := strings.Split(p, "/")
	for i, segment := range segments {
		segments[i], _, _ = strings.Cut(segment, ";")
	}
	return strings.Join(segments, "/")
}

func selectAsSent(host, target string) []purge.Selector {
	return []purge.Selector{{Host: host, Target: target}}
}

// selectKeyed returns the selectors for a URL that a request under the rule has
// changed: as it was given, and as the rule would key it. Other rules have no say.
// One that keeps only some parameters of a GET would let a POST to /?ajax=1 purge /.
func (r *rule) selectKeyed(host, target string) []purge.Selector {
	selectors := selectAsSent(host, target)
	if keyed := r.shapeTarget(new(scratch), target); keyed != target && r.coversPath(message.Unescape(message.PathOf(target), isText)) {
		selectors = append(selectors, purge.Selector{Host: host, Target: keyed})
	}
	return selectors
}

// SelectURL returns the selectors for everything stored for one URL: as it was
// given, and then as each rule that may apply would key it.
func (t *Table) SelectURL(host, target string) []purge.Selector {
	selectors := selectAsSent(host, target)
	path := message.Unescape(message.PathOf(target), isText)
	for _, rule := range t.rules {
		// The rule's hosts are ignored: a proxy in front may send another Host than the
		// one that the caller knows.
		if !rule.coversPath(path) {
			continue
		}
		keyed := purge.Selector{Host: host, Target: rule.shapeTarget(new(scratch), target)}
		if !slices.Contains(selectors, keyed) {
			selectors = append(selectors, keyed)
		}
		if len(rule.Match.Host)+len(rule.Match.Method)+len(rule.Conditions) == 0 {
			break // No request for the path gets past this rule.
		}
	}
	return selectors
}
