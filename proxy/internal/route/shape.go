package route

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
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
	r.KeyedFields = rule.keyedFields
	if target := rule.shapeTarget(&r.scratch, req.Target); target != req.Target {
		r.Target, r.Shaped = target, true
		r.DropsUnnamed = rule.Key.KeepQuery != nil && strings.Count(target, "=") < strings.Count(req.Target, "=")
	}
	// The forwarder makes the rule's changes to all that goes upstream, so what it
	// removes or replaces selects nothing. What it sets is the same for every request.
	if edit := rule.requestEdit; edit != nil {
		r.scratch.header = edit.AppendKept(r.scratch.header[:0], r.Header)
		r.Header, r.OwnHeader = r.scratch.header, true
	}
	if r.credentials {
		r.dropIgnoredCookies()
	}
}

// shapeTarget drops and sorts query parameters. Those with one name keep their order.
// The result may lie in s.
func (r *rule) shapeTarget(s *scratch, target string) string {
	path, query, found := strings.Cut(target, "?")
	key := &r.Key
	if !found || len(key.DropQuery) == 0 && key.KeepQuery == nil && !key.SortQuery {
		return target
	}
	kept := s.parameters[:0]
	for parameter := range strings.SplitSeq(query, "&") {
		name := message.Unescape(message.NameOf(parameter), message.AnyByte)
		if parameter != "" && !wildcard.Any(key.DropQuery, name) && (key.KeepQuery == nil || wildcard.Any(*key.KeepQuery, name)) {
			kept = append(kept, parameter)
		}
	}
	if key.SortQuery {
		slices.SortStableFunc(kept, func(a, b string) int { return strings.Compare(message.NameOf(a), message.NameOf(b)) })
	}
	s.target = append(s.target[:0], path...)
	separator := byte('?')
	for _, parameter := range kept {
		s.target = append(append(s.target, separator), parameter...)
		separator = '&'
	}
	clear(kept)
	s.parameters = kept
	return message.Borrow(s.target)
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
		if wildcard.Any(rule.Key.Cookies, message.NameOf(pair)) {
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
