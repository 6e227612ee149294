package proxy

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"regexp/syntax"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// PluginPurge is a request to purge, as plugins written for Varnish send it.
type PluginPurge struct {
	Method string
	Host   string // empty for every host
	Target string
	Header func(name string) string // all lines of a field, joined by commas
}

// IsPluginMethod reports whether plugins purge with a method. PURGEKEYS is
// FOSHttpCache's for xkey.
func IsPluginMethod(method string) bool {
	return method == "PURGE" || method == "BAN" || method == "PURGEKEYS"
}

// PurgeForPlugin translates a plugin's request and carries it out like Purge.
func (p *Proxy) PurgeForPlugin(ctx context.Context, r PluginPurge) (PurgeResult, error) {
	if _, target, absolute := message.SplitURL(r.Target); absolute {
		r.Target = target
	}
	purge := store.Purge{Soft: r.Header("Fastly-Soft-Purge") == "1" || r.Header("xkey-softpurge") != ""}
	for _, name := range []string{"Surrogate-Key", "xkey", "xkey-purge", "xkey-softpurge"} {
		for _, tag := range strings.Fields(strings.ReplaceAll(r.Header(name), ",", " ")) {
			purge.Selectors = append(purge.Selectors, store.Selector{Tag: tag})
		}
	}
	var err error
	pattern := func(name, text string) *regexp.Regexp {
		re, compileErr := compilePattern(text)
		if compileErr != nil {
			err = fmt.Errorf("%s: %w", name, compileErr)
		}
		return re
	}
	field := func(name string) *regexp.Regexp { return pattern(name, r.Header(name)) }

	switch {
	case len(purge.Selectors) > 0:
	case r.Method == "PURGEKEYS":
		err = errors.New("PURGEKEYS takes its tags in xkey-purge or xkey-softpurge")
	case r.Header("X-Pool") != "": // a Magento deployment; pools are not indexed, so all of them go
		purge.Selectors = []store.Selector{{}}
	case r.Header("X-Cache-Tags-Pattern") != "": // WordPress, when it purges by tags
		purge.Selectors = []store.Selector{{TagsPattern: field("X-Cache-Tags-Pattern")}}
	case r.Header("X-Magento-Tags-Pattern") != "":
		purge.Selectors = []store.Selector{{TagsPattern: field("X-Magento-Tags-Pattern")}}
	case r.Method == "BAN" && r.Header("X-Host")+r.Header("X-Url")+r.Header("X-Content-Type")+r.Header("X-Cache-Tags") != "":
		purge.Selectors = []store.Selector{{ // FOSHttpCache
			HostPattern: field("X-Host"), TargetPattern: field("X-Url"),
			TypePattern: field("X-Content-Type"), TagsPattern: field("X-Cache-Tags"),
		}}
	case r.Method == "BAN" || strings.EqualFold(r.Header("X-Purge-Method"), "regex"): // WordPress
		purge.Selectors = []store.Selector{{Host: r.Host, TargetPattern: pattern("the path", r.Target)}}
	default:
		purge.Selectors = p.selectURL(r.Host, r.Target)
	}
	if err != nil {
		return PurgeResult{}, err
	}
	return p.purge(ctx, purge, false)
}

// Go's regular expressions take time in proportion to the size of the pattern
// once compiled, so that is bounded too. Magento sends up to 8 KiB at a time.
const (
	maxPatternLength  = 16 << 10
	maxPatternProgram = 32 << 10
)

// compilePattern returns nil for a pattern that matches everything.
func compilePattern(text string) (*regexp.Regexp, error) {
	if text == "" || text == ".*" {
		return nil, nil //nolint:nilnil // no condition
	}
	if len(text) > maxPatternLength {
		return nil, fmt.Errorf("the pattern is longer than %d KiB", maxPatternLength>>10)
	}
	parsed, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return nil, err
	}
	if expandedSize(parsed) > maxPatternProgram {
		return nil, fmt.Errorf("the pattern expands to more than %d steps", maxPatternProgram)
	}
	return regexp.Compile(text)
}

func expandedSize(re *syntax.Regexp) int {
	size := 1
	if re.Op == syntax.OpLiteral {
		size = len(re.Rune)
	}
	for _, sub := range re.Sub {
		size += expandedSize(sub)
	}
	return size * max(1, re.Min, re.Max)
}

// servePluginPurge answers a plugin on the traffic port, if that is switched
// on. If it is not, the request goes to the upstream like any other.
func (x *exchange) servePluginPurge() bool {
	cfg, req := x.p.cfg, x.req
	if !IsPluginMethod(req.Method) || len(cfg.PurgeAllow) == 0 && cfg.PurgeToken == "" {
		return false
	}
	x.own()
	hasToken := func(given string) bool {
		return cfg.PurgeToken != "" && subtle.ConstantTimeCompare([]byte(given), []byte(cfg.PurgeToken)) == 1
	}
	// The peer of a request that a proxy has relayed is that proxy, not its sender.
	direct := !x.relayed && !req.Header.Has("Via")
	if (!direct || !cfg.PurgeAllow.Contains(req.Peer)) &&
		!hasToken(strings.TrimPrefix(req.Header.Get("Authorization"), "Bearer ")) && !hasToken(req.Header.Get("X-Purge-Token")) {
		x.refuse(http.StatusForbidden, vocab.PurgeRequest, "purging takes a direct connection from an allowed address, or the purge token")
		return true
	}
	result, err := x.p.PurgeForPlugin(x.client.Context(), PluginPurge{req.Method, req.Host, req.Target, req.Header.Joined})
	if err != nil {
		x.refuse(http.StatusBadRequest, vocab.PurgeRequest, err.Error())
		return true
	}
	answer, _ := json.Marshal(result) //nolint:errchkjson // plain fields
	res := message.Text(result.Status(), string(answer))
	res.Header = res.Header.With("Content-Type", "application/json")
	x.announce(vocab.Pass, vocab.PurgeRequest, nil)
	x.stream(res)
	return true
}
