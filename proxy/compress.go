package proxy

import (
	"slices"
	"strings"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Only stored responses are compressed, each once per coding, when a client
// first asks. What passes is left alone: it may mix secrets with what an
// attacker chose, which compression would reveal.

const (
	minCompress = 256
	maxCompress = 16 << 20
	// compressWait is how long a miss waits for the whole body, to have it
	// compressed, before it streams as it is.
	compressWait = 250 * time.Millisecond
)

// compressible reports whether a response to be stored is offered in codings.
func (p *Proxy) compressible(res *message.Response) bool {
	if len(p.cfg.Compress) == 0 || res.Status != 200 || res.Header.Has("Content-Encoding") || res.Header.Has("Trailer") ||
		res.Length != message.Unknown && (res.Length < minCompress || res.Length > maxCompress) ||
		res.Header.Lists("Cache-Control", "no-transform") || res.Header.Lists("CDN-Cache-Control", "no-transform") {
		return false
	}
	mediaType := res.Header.MediaType()
	return strings.HasPrefix(mediaType, "text/") || slices.ContainsFunc(
		[]string{"json", "xml", "javascript", "yaml", "wasm", "font/ttf", "font/otf", "icon"},
		func(suffix string) bool { return strings.HasSuffix(mediaType, suffix) })
}

// coding returns the coding that the client gets, or "" for none.
func (x *exchange) coding() string {
	if x.req.Header.Lists("Cache-Control", "no-transform") {
		return ""
	}
	return keying.Coding(&x.req.Header, x.p.cfg.Compress)
}

type encodingKey struct {
	key, variant, coding string
	born                 int64
}

// encoding is the result of a flight that compresses.
type encoding struct{ store.Encoded }

// compressed returns the form of r that suits the client.
func (x *exchange) compressed(r *store.Response) *store.Response {
	coding := x.coding()
	if coding == "" || len(r.Body) < minCompress || len(r.Body) > maxCompress || len(r.Trailer) > 0 {
		return r
	}
	encoded, ok := findCoding(r, coding)
	if !ok {
		x.own()
		p, key, asker := x.p, x.key, &store.Asker{Header: x.asker.Header}
		flight, _ := p.encodings.Join(encodingKey{key, r.Variant, coding, r.Born}, nil,
			func() *encoding { return new(encoding) },
			func(e *encoding) error {
				e.Encoded = p.encode(key, asker, r, coding)
				return nil
			})
		if flight.Wait(x.client.Context()) == nil {
			encoded = flight.State().Encoded
		}
	}
	if encoded.Form == nil {
		return r
	}
	return encoded.Form
}

func findCoding(r *store.Response, coding string) (store.Encoded, bool) {
	for _, e := range r.Encoded {
		if e.Coding == coding {
			return e, true
		}
	}
	return store.Encoded{}, false
}

// encode compresses r and stores the result with it.
func (p *Proxy) encode(key string, asker *store.Asker, r *store.Response, coding string) store.Encoded {
	if current, _ := p.store.Peek(key, asker); current != nil && current.Born == r.Born {
		if done, ok := findCoding(current, coding); ok { // by a flight that has just ended
			return done
		}
	}
	r.Loan.Acquire()
	defer r.Loan.Release()
	p.encoders <- struct{}{}
	defer func() { <-p.encoders }()
	p.counters.compressions.Add(1)
	var body []byte
	switch coding {
	case "zstd":
		body = fasthttp.AppendZstdBytesLevel(nil, r.Body, fasthttp.CompressZstdDefault)
	case "br":
		body = fasthttp.AppendBrotliBytesLevel(nil, r.Body, 5) // the best before it turns slow
	default:
		body = fasthttp.AppendGzipBytesLevel(nil, r.Body, fasthttp.CompressDefaultCompression)
	}
	encoded := store.Encoded{Coding: coding}
	if len(body) < len(r.Body) {
		encoded.Form = p.store.Adopt(&store.Response{Body: slices.Clone(body), Extra: &store.Extra{}})
		encoded = relabel(r.Message(), encoded)
	}
	p.store.Update(key, r, func(current *store.Response) *store.Response {
		with := current.Clone()
		with.Encoded = append(slices.Clip(with.Encoded), encoded)
		return with
	})
	return encoded
}

// relabel gives a compressed body the head that goes with the plain response's.
// Its ETag is weak: the bytes differ, but the upstream can still validate it.
func relabel(plain *message.Response, e store.Encoded) store.Encoded {
	if e.Form == nil {
		return e
	}
	res := *plain
	res.Header = res.Header.Without("Content-MD5", "Content-Digest", "Repr-Digest").With("Content-Encoding", e.Coding)
	if etag := res.Header.Get("ETag"); etag != "" {
		res.Header = res.Header.With("ETag", "W/"+strings.TrimPrefix(etag, "W/"))
	}
	res.Length = int64(len(e.Form.Body))
	e.Form = e.Form.Clone().Compact()
	e.Form.SetHead(&res)
	return e
}
