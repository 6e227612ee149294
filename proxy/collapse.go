package proxy

import (
	"context"
	"net/http"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// The client's side of a fill: joining one, and acting on its outcome.

// A queue extends a key to tell apart fills that cannot serve each other's
// requests. It starts as the request's variant, if the key is known to vary,
// and grows with what the request learns from a fill that did not suit it.
// Nobody joins a fill in the queue alone.
const alone = "\nalone"

func (x *exchange) variantQueue(vary string) string {
	if vary == "" {
		return ""
	}
	return "\nvary=" + vary + x.asker.Variant(vary)
}

// seat is a request's place at a fill.
type seat struct {
	fill   *fill
	flight *cachecore.Flight[*fill]
	body   *spoolReader // nil if too many are waiting
	leader bool         // the fill sends this request
}

// join takes a seat at the queue's fill, or starts one. A fill that is given a
// response stores that instead of fetching.
func (x *exchange) join(queue string, given *fetched) seat {
	var s seat
	s.flight, s.leader = x.p.fills.Join(x.key+queue,
		func(f *fill) (ok bool) {
			if queue != alone {
				s.body, ok = f.board(x.now)
			}
			return ok
		},
		func() *fill {
			f := x.newFill(queue == alone, given)
			s.body, _ = f.spool.attach(0)
			return f
		},
		(*fill).run)
	s.fill = s.flight.State()
	return s
}

func (s seat) leave() {
	if s.leader {
		close(s.fill.leaderGone)
	}
	if s.body != nil {
		_ = s.body.Close()
	}
}

// refreshInBackground makes sure that a fill is replacing the stale response.
func (x *exchange) refreshInBackground() {
	x.own()
	x.p.fills.Join(x.key+x.variantQueue(x.vary),
		func(f *fill) bool { return f.seen == x.stored },
		func() *fill {
			f := x.newFill(false, nil)
			f.background = true
			close(f.leaderGone)
			return f
		},
		(*fill).run)
}

// await waits for a fill's outcome and answers from it if it suits. Otherwise
// it returns the queue to try next.
func (x *exchange) await(s seat, queue string) (answered bool, next string) {
	defer s.leave()
	if s.body == nil {
		if !x.answerStale() {
			x.refuse(http.StatusServiceUnavailable, vocab.Overloaded, "too many requests are waiting for this response")
		}
		return true, ""
	}
	f, ctx := s.fill, x.client.Context()
	if !x.waitForOutcome(ctx, s) {
		x.abandon(s.outcome())
		return true, ""
	}
	o := &f.outcome
	x.now, x.upstreamStatus = x.p.now(), o.status
	if s.leader && o.next != lookAgain {
		x.stored = f.stale
	}

	switch {
	case o.failed && x.answerStale():
	case o.next == keepStale && s.leader: // the copy has run out since the fill looked
		x.deliverStored(f.stale, vocab.Stale, vocab.IfError)
	case o.next == share && s.leader:
		x.deliverFill(ctx, s)
	case o.next == share:
		if queue, suits := x.suits(f, queue); !suits {
			return false, queue
		}
		x.deliverFill(ctx, s)
	case o.next == disperse && s.leader:
		x.deliverUnshared(ctx, f)
	case o.next == disperse && x.audience >= f.audience:
		_ = s.body.Close()
		x.passMarked(o.reason)
	case o.next == disperse: // it may have been private only because of the leader's credentials
		return false, queue + x.audienceQueue()
	case o.next == keepStale:
		return false, x.variantQueue(f.stale.Vary) + x.audienceQueue()
	case o.next == broke:
		x.refuse(http.StatusBadGateway, vocab.UpstreamUnreachable, "the upstream gave no valid answer")
	default:
		return false, queue
	}
	return true, ""
}

func (x *exchange) audienceQueue() string { return "\naudience=" + string('0'+rune(x.audience)) }

func (s seat) outcome() vocab.Outcome {
	if s.leader {
		return vocab.Miss
	}
	return vocab.Collapsed
}

// waitForOutcome returns false if the client leaves first. Interim responses
// go to the leader only: they come before it is known who may see the rest.
func (x *exchange) waitForOutcome(ctx context.Context, s seat) bool {
	x.p.counters.waiting.Add(1)
	defer x.p.counters.waiting.Add(-1)
	var interim chan *message.Response
	if s.leader {
		interim = s.fill.interim
	}
	for {
		select {
		case res := <-interim:
			x.inform(res)
		case <-s.fill.ready:
			if len(interim) == 0 {
				return true
			}
		case <-ctx.Done():
			return false
		}
	}
}

// suits reports whether a waiter may have the response that another request
// fetched. If not, it returns the queue of the waiters that are like it.
func (x *exchange) suits(f *fill, queue string) (string, bool) {
	r := f.outcome.response
	switch {
	case r.Kind == store.Negative && f.credentials() != x.credentials():
		return x.variantQueue(r.Vary) + x.audienceQueue() + x.credentials(), false
	case r.Kind == store.Good && !r.Shareable():
		return alone, false
	case !x.asker.Selects(r):
		return x.variantQueue(r.Vary), false
	case r.Kind == store.Good && r.Audience < x.audience:
		return queue + x.audienceQueue(), false
	}
	return "", true
}

func (x *exchange) credentials() string {
	return string(appendCredentials(nil, x.audience, x.asker.Header))
}
