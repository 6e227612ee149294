package respond

import (
	"io"
	"slices"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func TestTheAnswerSaysHowTheCacheActed(t *testing.T) {
	c := newCache(t, 8)
	fresh, stale, purged, negative := c.object("a"), c.object("a"), c.object("a"), c.object("a")
	stale.Lifetime, purged.Lifetime, negative.Kind = 5*time.Second, 12500*time.Millisecond, store.Negative
	for want, result := range map[string]engine.Result{
		"HIT | Cache-Status: larder; hit; ttl=48":                  {Outcome: vocab.Hit, Object: fresh},
		"HIT | Cache-Status: larder; hit; ttl=48; detail=negative": {Outcome: vocab.Negative, Reason: vocab.NegativeEntry, Object: negative},
		"HIT | Cache-Status: larder; fwd=uri-miss; fwd-status=200; collapsed; ttl=48": {
			Outcome: vocab.Collapsed, Forward: "uri-miss", UpstreamStatus: 200, Object: fresh,
		},
		"MISS | Cache-Status: larder; fwd=stale; fwd-status=304; stored; ttl=48": {
			Outcome: vocab.Miss, Forward: "stale", UpstreamStatus: 304, Object: fresh,
		},
		"MISS | Cache-Status: larder; fwd=vary-miss; fwd-status=200; ttl=48; detail=not-admitted": {
			Outcome: vocab.Miss, Reason: vocab.NotAdmitted, Forward: "vary-miss", UpstreamStatus: 200, Object: fresh,
		},
		"MISS | Cache-Status: larder; fwd=uri-miss; stored; ttl=48; detail=upstream-timeout": {
			Outcome: vocab.Miss, Reason: vocab.UpstreamTimeout, Forward: "uri-miss", Object: negative,
		},
		"STALE | Cache-Status: larder; fwd=stale; fwd-status=503; ttl=-7; detail=stale-if-error": {
			Outcome: vocab.Stale, Reason: vocab.IfError, Forward: "stale", UpstreamStatus: 503, Object: stale,
		},
		"STALE | Cache-Status: larder; hit; ttl=-1; detail=stale-while-revalidate": {Outcome: vocab.Stale, Reason: vocab.WhileRevalidate, Object: purged},
	} {
		result.Object.Pin()
		if got := c.answer(newPlan("GET"), result).extra; got != "Age: 12 | X-Cache: "+want {
			t.Errorf("got  %s\nwant Age: 12 | X-Cache: %s", got, want)
		}
	}
}

func TestAnAnswerWithoutAnObjectHasNoAge(t *testing.T) {
	c := newCache(t, 8)
	for want, result := range map[string]engine.Result{
		"X-Cache: PASS | Cache-Status: larder; detail=loop": engine.Refusal(508, vocab.Loop, "a loop", now),
		"X-Cache: PASS | Cache-Status: larder; fwd=method; fwd-status=201; detail=method": {
			Outcome: vocab.Pass, Reason: vocab.Method, Forward: "method", UpstreamStatus: 201, Response: message.Text(201, "made"),
		},
	} {
		if got := c.answer(newPlan("POST"), result).extra; got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestACompleteObjectIsOneSend(t *testing.T) {
	c := newCache(t, 8)
	o := c.object(alphabet, "A: 1")
	for _, row := range []struct {
		method  string
		failure error
		bytes   int64
	}{{"GET", nil, 26}, {"HEAD", nil, 0}, {"GET", io.ErrClosedPipe, 0}} {
		got := c.answerTo(&client{failure: row.failure}, newPlan(row.method), hit(o))
		if !slices.Equal(got.calls, []string{"Send"}) || text(got.header) != "A: 1" || got.length != 26 || got.delivery != (Delivery{200, row.bytes}) {
			t.Errorf("%+v: %v of %q with length %d, reported as %+v", row, got.calls, text(got.header), got.length, got.delivery)
		}
	}
}

func TestATrailerFollowsOnlyTheWholeBody(t *testing.T) {
	c := newCache(t, 8)
	o := c.object(alphabet, "Trailer: Sum")
	o.Trailer = header("Sum: 7")
	if got := c.answer(newPlan("GET"), hit(o)); got.content.String() != alphabet || got.length != message.Unknown || got.trailer != "Sum: 7" {
		t.Errorf("the whole: %q with length %d and trailer %q", &got.content, got.length, got.trailer)
	}
	got := c.answer(newPlan("GET", "Range: bytes=-2"), hit(o))
	if got.content.String() != "yz" || got.length != 2 || got.trailer != "" || got.header.Has("Trailer") {
		t.Errorf("a part: %q with length %d, header %q and trailer %q", &got.content, got.length, text(got.header), got.trailer)
	}
}

func TestWithheldFieldsReachOnlyTheirOwnClient(t *testing.T) {
	c := newCache(t, 8)
	r, o := Responder{Compressor: c.compressor}, c.object("a")
	var first, second client
	r.Prepare(&first, newPlan("GET"), &engine.Result{Object: o, Time: now, Withheld: header("Set-Cookie: a=1", "Set-Cookie: b=2")}).SendTo(&first)
	r.Close()
	r.Prepare(&second, newPlan("GET"), &engine.Result{Object: o, Time: now}).SendTo(&second)
	const common = "Age: 12 | X-Cache: HIT | Cache-Status: larder; hit; ttl=48"
	if first.extra != common+" | Set-Cookie: a=1 | Set-Cookie: b=2" || second.extra != common {
		t.Errorf("the first client got %q, and the second %q", first.extra, second.extra)
	}
}

// sink is a Client that keeps nothing.
type sink struct{ Client }

func (sink) Send(message.Head, message.Header, message.Content) error { return nil }

func TestAHitAllocatesNothing(t *testing.T) {
	c := newCache(t, 64, "gzip")
	o := c.object(page, "Content-Type: text/html")
	o.Encoded = []store.Encoded{c.AddEncoded(o, "gzip", []byte("short"))}
	r, to, result := Responder{Compressor: c.compressor}, Client(sink{}), engine.Result{Object: o, Time: now}
	for coding, size := range map[string]int{"identity": len(page), "gzip": 5} {
		plan := newPlan("GET", "Accept-Encoding: "+coding)
		var sent Delivery
		allocations := testing.AllocsPerRun(100, func() {
			sent = r.Prepare(nil, plan, &result).SendTo(to)
			r.Close()
		})
		if allocations != 0 || sent.Bytes != int64(size) {
			t.Errorf("%s: %v allocations for %d bytes; want none for %d", coding, allocations, sent.Bytes, size)
		}
	}
}
