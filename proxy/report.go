package proxy

import (
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// report is what became of a request.
type report struct {
	outcome        vocab.Outcome
	reason         vocab.Reason
	forward        string // why it went upstream, in the words of RFC 9211; empty if it did not
	upstreamStatus int
	status         int
	sent           int64
}

// statusClientLeft is logged for a request whose client left before its answer.
const statusClientLeft = 499

// announce counts the request, before the client can see its answer, and writes
// the fields that tell it: Age, X-Cache and Cache-Status. r is the stored
// response that the answer comes from, if any.
func (x *exchange) announce(outcome vocab.Outcome, reason vocab.Reason, r *store.Response) {
	x.count(outcome, reason)
	b := x.extra[:0]
	if r != nil {
		b = append(appendSeconds(append(b, "Age: "...), r.Age(x.now)), "\r\n"...)
		if r.Compressible && !strings.Contains(r.Vary, "accept-encoding") {
			b = append(b, "Vary: Accept-Encoding\r\n"...)
		}
	}
	b = append(append(append(b, "X-Cache: "...), outcome.XCache()...), "\r\nCache-Status: larder"...)
	if x.forward != "" {
		b = append(append(b, "; fwd="...), x.forward...)
		if x.upstreamStatus != 0 {
			b = strconv.AppendInt(append(b, "; fwd-status="...), int64(x.upstreamStatus), 10)
		}
	} else if r != nil {
		b = append(b, "; hit"...)
	}
	switch {
	case outcome == vocab.Collapsed:
		b = append(b, "; collapsed"...)
	case outcome == vocab.Miss && (reason == vocab.None || r.Kind == store.Negative && r.Lifetime > 0):
		b = append(b, "; stored"...)
	}
	if r != nil {
		age := r.Age(x.now)
		ttl := r.Lifetime - age.Truncate(time.Second)
		if outcome == vocab.Stale {
			ttl = min(ttl, -time.Second)
		}
		b = appendSeconds(append(b, "; ttl="...), ttl)
	}
	if reason != vocab.None {
		b = append(append(b, "; detail="...), reason.String()...)
	}
	x.extra = append(b, "\r\n"...)
}

func appendSeconds(dst []byte, d time.Duration) []byte {
	return strconv.AppendInt(dst, int64(d/time.Second), 10)
}

// abandon accounts for a request whose client has left.
func (x *exchange) abandon(outcome vocab.Outcome) {
	x.count(outcome, vocab.None)
	x.status = statusClientLeft
}

func (x *exchange) count(outcome vocab.Outcome, reason vocab.Reason) {
	x.outcome, x.reason = outcome, reason
	x.tally.requests[outcome].Add(1)
	if reason != vocab.None {
		x.p.counters.countReason(reason, x.req.Target)
	}
}

// record adds what is known only at the end, and writes the access log.
func (x *exchange) record() {
	took := x.p.now().Sub(x.start)
	x.tally.latency[x.outcome].observe(took)
	if x.outcome != vocab.Miss && x.outcome != vocab.Pass || x.upstreamStatus == 304 {
		x.tally.bytesSaved.Add(x.sent)
	} else {
		x.tally.bytesFetched.Add(x.sent)
	}
	if x.span != nil {
		x.endSpan()
	}
	if !x.p.cfg.AccessLog {
		return
	}
	// Neither the query nor any field is logged: they may hold credentials.
	line := x.p.log.Log().Str("level", "info")
	if x.req.Peer.IsValid() {
		line.Stringer("peer", x.req.Peer).Str("method", x.req.Method).Str("host", x.req.Host).Str("path", message.PathOf(x.req.Target))
	}
	line.Int("status", x.status).Int64("bytes", x.sent).Float64("duration_ms", milliseconds(took)).Stringer("outcome", x.outcome)
	if x.reason != vocab.None {
		line.Stringer("reason", x.reason)
	}
	line.Msg("request")
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
