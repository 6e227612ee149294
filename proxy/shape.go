package proxy

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"iter"
	"net/http"
	"slices"
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// What a rule does to a request. The request itself stays as it was sent, for a
// pass; x.target and x.asker.Header become what is keyed and what a fill sends.

// applyRule returns false if it has answered the request itself.
func (x *exchange) applyRule() bool {
	r, req := x.rule, x.req
	x.upstream, x.policy = r.upstream, &r.policy
	x.isQuery = r.Key.Body.Set && (req.Method == http.MethodPost || req.Method == "QUERY")
	switch {
	case x.bypass != vocab.None && !x.isQuery:
		return true
	case r.Bypass:
		x.bypass = vocab.RuleBypass
		return true
	case len(r.BypassCookies) > 0 && x.hasCookie(r.BypassCookies):
		x.bypass = vocab.BypassCookie
		return true
	case x.isQuery && !x.conditional:
		if !x.readContent() {
			return false
		}
	}
	if x.bypass != vocab.None {
		return true
	}
	if target := r.shapeTarget(req.Target); target != req.Target {
		target = strings.Clone(target)
		x.own()
		x.target, x.shaped = target, true
		x.blind = r.Key.KeepQuery != nil && strings.Count(target, "=") < strings.Count(req.Target, "=")
	}
	if x.audience != rfc9111.Anonymous {
		x.shapeCredentials()
	}
	return true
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
	name, _, _ := strings.Cut(pair, "=")
	return message.Trim(name)
}

// cookies yields a request's cookies as name=value, exactly as they were sent.
func cookies(h message.Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		for line, next, ok := h.Line("Cookie", 0); ok; line, next, ok = h.Line("Cookie", next) {
			for pair := range strings.SplitSeq(line, ";") {
				if pair = message.Trim(pair); pair != "" && !yield(pair) {
					return
				}
			}
		}
	}
}

func (x *exchange) hasCookie(names []string) bool {
	for pair := range cookies(x.req.Header) {
		if matchesAny(names, nameOf(pair)) {
			return true
		}
	}
	return false
}

// shapeCredentials removes ignored cookies. A request counts as anonymous if
// every credential that is left is part of its key.
func (x *exchange) shapeCredentials() {
	key := &x.rule.Key
	keyed := func(field string) bool { return slices.ContainsFunc(key.Headers, message.Field{Name: field}.Is) }
	if len(key.IgnoreCookies) > 0 && x.hasCookie(key.IgnoreCookies) {
		x.own()
		kept := slices.DeleteFunc(slices.Collect(cookies(x.req.Header)), func(pair string) bool {
			ignored := matchesAny(key.IgnoreCookies, nameOf(pair)) && !matchesAny(key.Cookies, nameOf(pair))
			if ignored {
				x.shaped, x.blind = true, x.blind || slices.Contains(key.IgnoreCookies, "*")
			}
			return ignored
		})
		if x.asker.Header = x.req.Header.Without("Cookie"); len(kept) > 0 {
			x.asker.Header = x.asker.Header.With("Cookie", strings.Join(kept, "; "))
		}
	}
	if x.audience == rfc9111.Authorized && !keyed("Authorization") {
		return
	}
	x.audience = rfc9111.Anonymous
	if slices.ContainsFunc(x.asker.Header, func(f message.Field) bool { return isAPIKey(f) && !keyed(f.Name) }) {
		x.audience = rfc9111.WithCookie
	}
	for pair := range cookies(x.asker.Header) {
		if !matchesAny(key.Cookies, nameOf(pair)) && !keyed("Cookie") {
			x.audience = rfc9111.WithCookie
		}
	}
}

// readContent reads a query's body if it is within the rule's limit, and lifts
// the bypass. It returns false if it has answered the request itself.
func (x *exchange) readContent() bool {
	req, limit := x.req, int64(x.rule.Key.Body.Value)
	if x.bypass = vocab.RequestBody; req.Length > limit {
		return true
	}
	x.own()
	if req.Body != nil {
		content, err := io.ReadAll(io.LimitReader(req.Body, limit+1))
		if err != nil {
			status, cause := bodyFailure(err)
			x.refuse(status, vocab.BadRequest, cause)
			return false
		}
		req.Header = req.Header.Without("Expect") // reading has answered it
		if int64(len(content)) > limit {
			req.Body = &rejoinedBody{req.Body, bytes.NewReader(content)}
			return true
		}
		if req.Body, req.Length, req.Sized = nil, int64(len(content)), true; len(content) > 0 {
			x.content = content
		}
	}
	x.bypass, x.asker.Header = vocab.None, req.Header
	return true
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
func (x *exchange) appendRuleFacets(key []byte) []byte {
	r, h := x.rule, x.asker.Header
	key = keying.AppendFacet(key, "rule", r.ID)
	for _, name := range r.Key.Headers {
		key = keying.AppendVariant(key, strings.ToLower(name), &x.asker.Header)
	}
	for pair := range cookies(h) {
		if matchesAny(r.Key.Cookies, nameOf(pair)) {
			key = keying.AppendSecret(key, "cookie", pair)
		}
	}
	if x.isQuery {
		key = keying.AppendFacet(key, "method", x.req.Method)
		key = keying.AppendVariant(key, "content-encoding,content-type", &x.asker.Header)
		sum := sha256.Sum256(x.content)
		key = keying.AppendFacet(key, "body", hex.EncodeToString(sum[:]))
	}
	return key
}
