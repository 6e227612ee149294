package route

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// applyRule does what a rule does to a request. The request itself stays as it was
// sent, for a pass. The plan's Target and Header become what is keyed, and what a
// fill sends.
func (r *Route) applyRule() {
	rule, req := r.rule, r.Request
	r.CachedPost = rule.Key.Body.Set && req.Upgrade == "" && (req.Method == http.MethodPost || req.Method == "QUERY")
	if r.CachedPost {
		r.SelectURL = nil
	}
	switch {
	case r.Bypass != vocab.None && !r.CachedPost:
	case rule.Bypass:
		r.Bypass = vocab.RuleBypass
	case len(rule.BypassCookies) > 0 && hasCookie(req.Header, rule.BypassCookies):
		r.Bypass = vocab.BypassCookie
	case r.CachedPost && !r.Conditional:
		r.readContent()
	}
	if r.Bypass != vocab.None {
		return
	}
	if target := rule.shapeTarget(req.Target); target != req.Target {
		r.Target, r.Shaped = target, true
		r.DropsUnnamed = rule.Key.KeepQuery != nil && strings.Count(target, "=") < strings.Count(req.Target, "=")
	}
	if r.Audience != rfc9111.Anonymous {
		r.shapeCredentials()
	}
}

// shapeTarget drops and sorts query parameters. Those with one name keep their order.
func (r *rule) shapeTarget(target string) string {
	path, query, found := strings.Cut(target, "?")
	key := &r.Key
	if !found || len(key.DropQuery) == 0 && key.KeepQuery == nil && !key.SortQuery {
		return target
	}
	parameters := slices.DeleteFunc(strings.Split(query, "&"), func(parameter string) bool {
		name := message.Unescape(nameOf(parameter), message.AnyByte)
		return parameter == "" || matchesAny(key.DropQuery, name) || key.KeepQuery != nil && !matchesAny(*key.KeepQuery, name)
	})
	if key.SortQuery {
		slices.SortStableFunc(parameters, func(a, b string) int { return strings.Compare(nameOf(a), nameOf(b)) })
	}
	if len(parameters) == 0 {
		return path
	}
	return path + "?" + strings.Join(parameters, "&")
}

func nameOf(pair string) string {
	name, _ := message.CutPair(pair)
	return name
}

func hasCookie(h message.Header, names []string) bool {
	for pair := range h.Cookies {
		if matchesAny(names, nameOf(pair)) {
			return true
		}
	}
	return false
}

// shapeCredentials removes ignored cookies. A request counts as anonymous if
// every credential that is left is part of its key.
func (r *Route) shapeCredentials() {
	key := &r.rule.Key
	keyed := func(field string) bool { return slices.ContainsFunc(key.Headers, message.Field{Name: field}.Is) }
	if len(key.IgnoreCookies) > 0 && hasCookie(r.Request.Header, key.IgnoreCookies) {
		kept := slices.DeleteFunc(slices.Collect(r.Request.Header.Cookies), func(pair string) bool {
			ignored := matchesAny(key.IgnoreCookies, nameOf(pair)) && !r.rule.keysCookie(pair)
			if ignored {
				r.Shaped, r.DropsUnnamed = true, r.DropsUnnamed || slices.Contains(key.IgnoreCookies, "*")
			}
			return ignored
		})
		r.Header = r.Request.Header.Without("Cookie")
		if len(kept) > 0 {
			r.Header = r.Header.With("Cookie", strings.Join(kept, "; "))
		}
	}
	if r.Audience == rfc9111.Authorized && !keyed("Authorization") {
		return
	}
	r.Audience = rfc9111.Anonymous
	if slices.ContainsFunc(r.Header, func(f message.Field) bool { return rfc9111.IsAPIKey(f) && !keyed(f.Name) }) {
		r.Audience = rfc9111.WithCookie
	}
	for pair := range r.Header.Cookies {
		if !r.rule.keysCookie(pair) && !keyed("Cookie") {
			r.Audience = rfc9111.WithCookie
		}
	}
}

// keysCookie reports whether a cookie is part of the key under the rule.
func (r *rule) keysCookie(pair string) bool {
	name := nameOf(pair)
	return name == rfc9111.VariantCookie || matchesAny(r.Key.Cookies, name)
}

// appendVariantCookie extends a key by rfc9111.VariantCookie, unless a rule has.
func (r *Route) appendVariantCookie(key []byte) []byte {
	if rule := r.rule; rule != nil && (matchesAny(rule.Key.Cookies, rfc9111.VariantCookie) ||
		slices.ContainsFunc(rule.Key.Headers, message.Field{Name: "Cookie"}.Is)) {
		return key
	}
	for pair := range r.Header.Cookies {
		if nameOf(pair) == rfc9111.VariantCookie {
			key = keying.AppendSecret(key, "cookie", pair)
		}
	}
	return key
}

// readContent reads a cached POST's body if it is within the rule's limit, and lifts
// the bypass.
func (r *Route) readContent() {
	req, limit := r.Request, int64(r.rule.Key.Body.Value)
	r.Bypass = vocab.RequestBody
	if req.Length > limit {
		return
	}
	if req.Body != nil {
		content, err := io.ReadAll(io.LimitReader(req.Body, limit+1))
		if err != nil {
			r.Refusal.Status, r.Refusal.Cause = message.BodyFailure(err)
			return
		}
		req.Header = req.Header.Without("Expect") // reading has answered it
		if int64(len(content)) > limit {
			req.Body = &rejoinedBody{req.Body, bytes.NewReader(content)}
			return
		}
		req.Body, req.Length, req.Sized = nil, int64(len(content)), true
		if len(content) > 0 {
			r.Content = content
		}
	}
	r.Bypass, r.Header = vocab.None, req.Header
}

// rejoinedBody is a body whose start has been read already.
type rejoinedBody struct {
	message.Body
	start *bytes.Reader
}

func (b *rejoinedBody) Read(p []byte) (int, error) {
	if b.start.Len() > 0 {
		return b.start.Read(p)
	}
	return b.Body.Read(p)
}

// appendRuleFacets extends a key by the rule itself, so that what was stored
// under one rule is not served under another, and by what the rule adds.
func (r *Route) appendRuleFacets(key []byte) []byte {
	rule := r.rule
	key = keying.AppendFacet(key, "rule", rule.ID)
	for _, name := range rule.Key.Headers {
		key = keying.AppendVariant(key, strings.ToLower(name), &r.Header)
	}
	for pair := range r.Header.Cookies {
		if matchesAny(rule.Key.Cookies, nameOf(pair)) {
			key = keying.AppendSecret(key, "cookie", pair)
		}
	}
	if r.CachedPost {
		key = keying.AppendFacet(key, "method", r.Request.Method)
		key = keying.AppendVariant(key, "content-encoding,content-type", &r.Header)
		sum := sha256.Sum256(r.Content)
		key = keying.AppendFacet(key, "body", hex.EncodeToString(sum[:]))
	}
	return key
}
