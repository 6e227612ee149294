package engine

import (
	"net/http"
	"slices"
	"time"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Plan is how one request is to be handled. The engine never changes it.
//
// Its text may point into a connection's buffers, which is why a hit allocates
// nothing. A fill outlives the request, and so works on a detached copy.
type Plan struct {
	Request *message.Request // what a pass sends
	Arrived time.Time
	Origin  Origin
	Policy  *rfc9111.Policy
	// ClientRefresh has the request's no-cache, max-age and min-fresh honoured.
	ClientRefresh bool
	// SelectURL finds what an unsafe request invalidates. It is nil for a cached
	// POST, and under a rule that invalidates no URL.
	SelectURL purge.URLSelectors
	ESI       esi.Mode
	// ResponseEdit is for package respond, and nil unless a rule changes the response's header.
	ResponseEdit *message.Edit

	Bypass vocab.Reason // why the cache has no part in the request, if so
	// OwnConnection means that the upstream knows the user by the connection that the
	// request goes over. It may be answered from the store, but never joins a fill.
	OwnConnection bool
	Looped        bool // the request has been through this process before

	// Key is the fingerprint, which is made from Target, Header and Content. These
	// are also what a fill sends. Key is empty with Bypass.
	Key     string
	Target  string
	Header  message.Header
	Content []byte // the body of a cached POST
	// Former is how the released versions' key for the request differs from Key.
	Former KeyEdit
	// KeyedFields are those of which a rule has put all or a part in the key.
	KeyedFields []string

	Audience    rfc9111.Audience
	Carried     rfc9111.Carried
	Analytics   *wildcard.Set // see store.VariantSelector
	Conditional bool          // the request has validators or a range
	CachedPost  bool          // it is a POST or QUERY under a rule that caches them
	// TakesCoding means that the request is conditional, and that Larder would compress
	// a stored text for it.
	TakesCoding bool
	// Shaped means that a rule has changed Target or Header, so that a fill differs
	// from a pass.
	Shaped bool
	// OwnHeader means that Header is a copy, which may lack some of the request's fields.
	OwnHeader bool
	// DropsUnnamed means that the rule has dropped parameters or cookies without
	// naming them. A personal response may depend on those.
	DropsUnnamed bool
}

// KeyEdit puts Text in the place of the bytes From to To of a key. The zero value changes nothing.
type KeyEdit struct {
	From, To int
	Text     string
}

// FormerKey returns the key under which released versions keep the request's response, or ""
// if that is Key, or they have none that would do.
func (p *Plan) FormerKey() string {
	if p.Former.Text == "" {
		return ""
	}
	return p.Key[:p.Former.From] + p.Former.Text + p.Key[p.Former.To:]
}

// WantsRange reports whether the request asks for a part of a response with the
// given status. Only a 200 has parts.
func (p *Plan) WantsRange(status int) bool {
	return p.Conditional && status == http.StatusOK && p.Request.Method == http.MethodGet && p.Request.Header.Has("Range")
}

// Cut returns how the request's validators and range cut a whole response: the status of
// the answer, and the part of the body that it has. Ranges count only if they are allowed.
func (p *Plan) Cut(res *message.Response, now time.Time, ranges bool) (status int, part rfc9111.Span) {
	if p.Conditional && res.Status/100 == 2 {
		if status := rfc9111.Precondition(p.Request.Header, res.Header, now); status != 0 {
			return status, part
		}
		if ranges && res.Length != message.Unknown && p.WantsRange(res.Status) {
			return rfc9111.Range(p.Request.Header, res.Header, res.Length, now)
		}
	}
	return res.Status, rfc9111.Span{Length: res.Length}
}

// partial reports whether the request asks for less than the whole response: by
// HEAD, with validators, or with a range.
func (p *Plan) partial() bool { return p.Conditional || p.Request.Method == http.MethodHead }

// form names the way in which a request is partial. It is empty for a plain GET.
func (p *Plan) form() string {
	switch {
	case p.Request.Method == http.MethodHead:
		return "HEAD"
	case p.Conditional:
		return "conditional"
	}
	return ""
}

// hasToken reports whether the request identifies its user as an API's client does.
func (p *Plan) hasToken() bool {
	return p.Audience == rfc9111.Authorized || p.Audience != rfc9111.Anonymous && slices.ContainsFunc(p.Header, rfc9111.IsAPIKey)
}

// wholeRequest returns the request for the whole response, whatever part of it the
// client wants, and with nothing that a rule has left out of the key.
func (p *Plan) wholeRequest() message.Request {
	req := *p.Request
	req.Target, req.Header = p.Target, p.Header
	if p.Conditional {
		req.Header = rfc9111.WithoutConditions(p.Header)
	}
	if req.Method == http.MethodHead {
		req.Method = http.MethodGet
	}
	return req
}
