package respond

import (
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// describe sets the extra fields of an answer: Age, X-Cache and Cache-Status, which
// tell the client how the cache acted, and any fields of the response that only this
// client may see.
func (r *Responder) describe(result *engine.Result) {
	clear(r.extra)
	r.extra, r.text = r.extra[:0], r.text[:0]
	if o := result.Object; o != nil {
		r.text = appendSeconds(r.text, o.Age(result.Time))
		r.add("Age", message.Borrow(r.text))
		if r.Compressor.offers(o) && !strings.Contains(o.Vary, "accept-encoding") {
			r.add("Vary", "Accept-Encoding")
		}
	}
	r.add("X-Cache", result.Outcome.XCache())
	start := len(r.text)
	r.text = appendCacheStatus(r.text, result)
	r.add("Cache-Status", message.Borrow(r.text[start:]))
	if r.AltSvc != "" {
		r.add("Alt-Svc", r.AltSvc)
	}
	r.extra = append(r.extra, result.Withheld...)
}

func (r *Responder) add(name, value string) {
	r.extra = append(r.extra, message.Field{Name: name, Value: value})
}

// appendCacheStatus appends Larder's member of Cache-Status (RFC 9211).
func appendCacheStatus(b []byte, result *engine.Result) []byte {
	o := result.Object
	b = append(b, "larder"...)
	if result.Forward != "" {
		b = append(append(b, "; fwd="...), result.Forward...)
		if result.UpstreamStatus != 0 {
			b = strconv.AppendInt(append(b, "; fwd-status="...), int64(result.UpstreamStatus), 10)
		}
	} else if o != nil {
		b = append(b, "; hit"...)
	}
	if o != nil {
		switch {
		case result.Outcome == vocab.Collapsed:
			b = append(b, "; collapsed"...)
		case result.Outcome == vocab.Miss && (result.Reason == vocab.None || o.Kind == store.Negative && o.Lifetime > 0):
			b = append(b, "; stored"...)
		}
		ttl := o.Lifetime - o.Age(result.Time).Truncate(time.Second)
		if result.Outcome == vocab.Stale {
			ttl = min(ttl, -time.Second)
		}
		b = appendSeconds(append(b, "; ttl="...), ttl)
	}
	if result.Reason != vocab.None {
		b = append(append(b, "; detail="...), result.Reason.String()...)
	}
	return b
}

func appendSeconds(dst []byte, d time.Duration) []byte {
	return strconv.AppendInt(dst, int64(d/time.Second), 10)
}
