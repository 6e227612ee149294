package purge

import (
	"net/netip"
	"regexp"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// byPath returns what a plugin's path picks, as a URL, a wildcard or a pattern.
// The mode is the request's X-Purge-Method.
func (r PluginRequest) byPath(mode string, selectURL URLSelectors) ([]Selector, error) {
	host, pattern := r.site(), r.Target
	switch {
	case r.Method == "BAN" && r.Target == "/": // Shopware, whose Host may be the site's or Larder's
		if host != "" && r.Caches != nil && r.Caches(host) {
			return []Selector{{Host: host}}, nil
		}
		return Everything().Selectors, nil
	case r.isWildcard():
		return selectWildcard(host, r.Target)
	case r.Method == "BAN" || mode == "regex":
	case r.Method == "PURGE" && mode == "" && looksLikePattern(r.Target): // W3 Total Cache
		pattern = "^" + pattern + "$"
	default:
		selectors := selectURL(host, r.Target)
		if named := r.Header("X-Host"); named != "" && host != "" {
			selectors = append(selectors, selectURL(named, r.Target)...)
		}
		return selectors, nil
	}
	if r.Target == "/.*" {
		return []Selector{{Host: host}}, nil
	}
	// Plugins do not escape a path, so it also stands for itself.
	selectors := selectURL(host, r.Target)
	if prefix, found := strings.CutSuffix(r.Target, ".*"); found {
		selectors = []Selector{{Host: host, Prefix: prefix}}
	}
	re, err := compilePattern(pattern)
	if err != nil && strings.HasSuffix(r.Target, "/.*") && !strings.Contains(r.Target, "(?") { // such as /c++/.*
		return selectors, nil
	}
	return append(selectors, Selector{Host: host, TargetPattern: re}), err
}

// site returns the host that a purge by path keeps to. That is none if the Host
// may be the address at which the plugin reaches Larder, and not a site's name.
func (r PluginRequest) site() string {
	name, port := message.SplitHost(r.Host)
	if _, err := netip.ParseAddr(strings.Trim(name, "[]")); err == nil || strings.EqualFold(name, "localhost") {
		return ""
	}
	// Plugins that send PURGE or a wildcard name the site in Host. Those that send other bans seldom do.
	if r.Method != "PURGE" && !r.isWildcard() && (port != "" || !strings.Contains(name, ".")) {
		return ""
	}
	return r.Host
}

// isWildcard reports whether the request is a ban such as Drupal's of /news/*.
func (r PluginRequest) isWildcard() bool {
	return r.Method == "BAN" && strings.Contains(r.Target, "*") &&
		!strings.Contains(r.Target, ".*") && !strings.ContainsAny(r.Target, `\^$|[`) && !strings.Contains(r.Target, ")*")
}

func selectWildcard(host, target string) ([]Selector, error) {
	prefix, rest, _ := strings.Cut(target, "*")
	if rest == "" {
		return []Selector{{Host: host, Prefix: prefix}}, nil
	}
	re, err := compilePattern("^" + strings.ReplaceAll(regexp.QuoteMeta(target), `\*`, ".*") + `(\?|$)`)
	return []Selector{{Host: host, TargetPattern: re}}, err
}

// looksLikePattern reports whether a target has what patterns have and URLs hardly do.
func looksLikePattern(target string) bool {
	path := message.PathOf(target)
	return strings.Contains(target, `\.`) || strings.HasSuffix(target, "/.*") ||
		strings.Contains(path, ".*") || strings.Contains(path, "]*") || strings.Contains(path, "]+")
}
