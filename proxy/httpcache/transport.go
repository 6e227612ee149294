package httpcache

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Transport returns a caching RoundTripper in front of next, or of http.DefaultTransport if next is nil.
//
// It honours a request's Cache-Control, such as no-cache and only-if-cached. It returns the errors
// of next as they are, unless a stale copy may stand in. Any request but a GET or a HEAD goes to
// next untouched, and purges what it has changed.
//
// No other Transport or Handler shares its entries. On a disk and in a fleet it is known by its
// place in the order in which the transports were made; see [Cache.NamedTransport].
func (c *Cache) Transport(next http.RoundTripper) http.RoundTripper {
	return c.newTransport(strconv.FormatInt(c.transports.Add(1), 10), next)
}

// NamedTransport is Transport with a name in place of its number. Transports with one name share
// their entries. Use it with a disk or a fleet if the order in which they are made can change.
func (c *Cache) NamedTransport(name string, next http.RoundTripper) http.RoundTripper {
	return c.newTransport(strconv.Quote(name), next)
}

func (c *Cache) newTransport(name string, next http.RoundTripper) *transport {
	if next == nil {
		next = http.DefaultTransport
	}
	return &transport{cache: c, next: next, scope: scopeFacet("transport", name)}
}

type transport struct {
	cache *Cache
	next  http.RoundTripper
	scope []byte
}

// CloseIdleConnections is what http.Client.CloseIdleConnections looks for.
func (t *transport) CloseIdleConnections() {
	if closer, ok := t.next.(interface{ CloseIdleConnections() }); ok {
		closer.CloseIdleConnections()
	}
}

// RoundTrip implements http.RoundTripper.
func (t *transport) RoundTrip(r *http.Request) (*http.Response, error) {
	x := t.begin(r)
	if x == nil {
		return t.next.RoundTrip(r)
	}
	held := false // by the response's body
	defer func() {
		if !held {
			x.end()
		}
	}()
	o := &transportOrigin{next: t.next}
	o.init(x, r)
	x.plan(t.cache.client, r.Body != nil && r.Body != http.NoBody, o)
	if x.Bypass != vocab.None {
		return t.pass(x, r)
	}
	if r.Context().Err() != nil {
		return nil, context.Cause(r.Context())
	}

	x.Resolve(x)
	o.answered.Store(true)
	raise(x.Result.Err)
	switch {
	case x.Result.Abandoned():
		return nil, context.Cause(r.Context())
	case x.Result.Err != nil && t.cache.closed.Load():
		return t.next.RoundTrip(r)
	case x.Result.Err != nil:
		return nil, x.Result.Err
	}
	res, held := newResponse(x, r)
	o.describeConnection(res, x.Result.Outcome)
	return res, nil
}

func (t *transport) begin(r *http.Request) *exchange {
	u := r.URL
	if u == nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || !isURLText(u.Host) {
		return nil
	}
	host := cmp.Or(r.Host, u.Host)
	x := t.cache.begin(r, t.scope, u.Scheme, host, u.RequestURI())
	if x != nil && host != u.Host {
		x.Facets = keying.AppendFacet(x.Facets, "server", u.Host)
	}
	if x != nil && u.User != nil {
		x.Facets = keying.AppendSecret(x.Facets, "user", u.User.String())
	}
	return x
}

// pass sends a request in which the cache has no part.
func (t *transport) pass(x *exchange, r *http.Request) (*http.Response, error) {
	res, err := t.next.RoundTrip(r)
	if err != nil || res == nil || res.StatusCode < 100 {
		x.relayFailure(cmp.Or(err, errNoResponse))
		return res, err
	}
	if res.Header == nil {
		res.Header = http.Header{}
	}
	x.relay(res.StatusCode, res.Header)
	x.sent.Bytes = max(res.ContentLength, 0)
	return res, nil
}

// transportOrigin is the engine.Origin of one request to a Transport.
type transportOrigin struct {
	origin
	next   http.RoundTripper
	latest atomic.Pointer[connection]
}

// connection is what a response says of the way by which it came.
type connection struct {
	proto        string
	major, minor int
	tls          *tls.ConnectionState
	uncompressed bool
}

// Do implements engine.Origin. A 1xx response reaches the caller through the httptrace hooks
// among its context's values.
func (o *transportOrigin) Do(ctx context.Context, req *message.Request, _ message.Inform) (*message.Response, error) {
	f := o.start(ctx, req)
	got, err := o.roundTrip(f.request) //nolint:bodyclose // closeSource does
	f.stopTimer()
	if err != nil {
		if errors.Is(context.Cause(f.request.Context()), errTimeout) {
			err = errTimeout
		}
		f.end()
		return nil, err
	}
	o.latest.Store(&connection{got.Proto, got.ProtoMajor, got.ProtoMinor, got.TLS, got.Uncompressed})

	source := cmp.Or[io.ReadCloser](got.Body, http.NoBody)
	closeSource := sync.OnceFunc(func() { _ = source.Close() })
	unwatch := context.AfterFunc(f.request.Context(), closeSource) // A body that is made by hand may know no context.
	end := func() {
		unwatch()
		f.end()
		closeSource()
	}
	res := &message.Response{Status: got.StatusCode, Phrase: phraseOf(got), Header: responseFields(got.Header), Length: lengthOf(got)}
	if len(got.Trailer) > 0 { // net/http has taken the field that announces them out of the header.
		res.Header = res.Header.With("Trailer", strings.Join(slices.Sorted(maps.Keys(got.Trailer)), ", "))
	}
	switch {
	case req.Method == http.MethodHead || message.Bodiless(got.StatusCode):
		end()
	case res.Length == 0 && len(got.Trailer) == 0: // The header is the whole, so it is stored before a caller has it.
		end()
		res.Body = message.Bytes(nil, nil)
	default:
		res.Body = &fetchedBody{
			fetch: f, source: guardedReader{source, &o.origin}, left: res.Length, trailer: func() http.Header { return got.Trailer }, end: end,
		}
	}
	return res, nil
}

func (o *transportOrigin) roundTrip(r *http.Request) (res *http.Response, err error) {
	defer o.catch(&err)
	res, err = o.next.RoundTrip(r)
	if err != nil || res != nil && res.StatusCode >= 200 && res.StatusCode <= 999 {
		return res, err
	}
	if res != nil && res.Body != nil {
		_ = res.Body.Close()
	}
	return nil, errNoResponse
}

var errNoResponse = errors.New("httpcache: the inner transport has returned neither a final response nor an error")

// catch is deferred, and turns a panic into an error.
func (o *origin) catch(err *error) {
	if value := recover(); value != nil {
		*err = o.recovered(value)
	}
}

// guardedReader turns a panic in the body of the inner transport's response into an error.
type guardedReader struct {
	source io.Reader
	origin *origin
}

func (r guardedReader) Read(p []byte) (n int, err error) {
	defer r.origin.catch(&err)
	return r.source.Read(p)
}

// lengthOf allows for responses that are made by hand, whose ContentLength is often left zero.
func lengthOf(res *http.Response) int64 {
	stated, isStated := message.ParseDigits(res.Header.Get("Content-Length"))
	switch {
	case res.ContentLength > 0:
		return res.ContentLength
	case res.ContentLength == 0 && isStated:
		return stated
	case res.ContentLength == 0 && (res.Body == nil || res.Body == http.NoBody):
		return 0
	}
	return message.Unknown
}

func phraseOf(res *http.Response) string {
	return message.Trim(lineBreaks.Replace(strings.TrimPrefix(res.Status, strconv.Itoa(res.StatusCode))))
}

// describeConnection gives a response that was fetched for this request the facts of its connection.
func (o *transportOrigin) describeConnection(res *http.Response, outcome vocab.Outcome) {
	if c := o.latest.Load(); c != nil && c.proto != "" && (outcome == vocab.Miss || outcome == vocab.Pass) {
		res.Proto, res.ProtoMajor, res.ProtoMinor, res.TLS, res.Uncompressed = c.proto, c.major, c.minor, c.tls, c.uncompressed
	}
}
