package engine

import (
	"errors"
	"net/http"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// A fillClass extends a key, to keep apart fills that cannot serve each other's
// requests. A request's class starts as its variant, if the key is known to vary,
// and grows with what it learns from a fill that did not suit it.
type fillClass string

// solo is the class of a request that needs a fill of its own. Nobody joins it.
const solo fillClass = "\nsolo"

// maxRounds bounds how many fills a request joins, beside at most as many detours. The
// last of them is solo.
const maxRounds = 4

// detour notes that a fill had nothing for the request because it was a trial or had
// been purged. That happens to a whole crowd at once, and is no reason to split it up.
func (t *transaction) detour() { t.detours = min(t.detours+1, maxRounds) }

func (t *transaction) lastRound() bool { return t.rounds-t.detours >= maxRounds }

func (t *transaction) variantClass(vary string) fillClass {
	if vary == "" {
		return ""
	}
	return fillClass("\nvary=" + vary + t.selector.Variant(vary))
}

func (t *transaction) audienceClass() fillClass {
	return fillClass("\naudience=" + string('0'+rune(t.plan.Audience)))
}

// formClass keeps requests of one audience and form together.
func (t *transaction) formClass() fillClass {
	return t.audienceClass() + fillClass("\nform="+t.plan.form())
}

// waiter is a request's place at a fill. While it has one, the fill keeps its
// own objects pinned. The zero value is at no fill.
type waiter struct {
	fill   *fill
	body   *body.Reader
	leader bool // the fill sends this request
}

func (w *waiter) leave() {
	if w.leader {
		w.fill.leaderless.Store(true)
	}
	if w.body != nil {
		_ = w.body.Close()
	}
	if w.fill != nil {
		w.fill.release()
	}
	*w = waiter{}
}

func (w *waiter) outcome() vocab.Outcome {
	if w.leader {
		return vocab.Miss
	}
	return vocab.Collapsed
}

// join makes the request a waiter at the fill of its class, or the leader of a new one.
func (t *transaction) join() state {
	t.rounds++
	switch {
	case t.handedOver != nil || t.lastRound() || t.stored != nil && !t.stored.Shareable():
		t.class = solo
	case t.rounds == 1:
		t.class = t.variantClass(t.vary)
	}
	if t.rounds == 1 {
		t.arrival = t.engine.Store.Log().Position()
	}
	t.result.Forward = t.missKind()

	key, w := strings.Clone(t.plan.Key), &t.waiter
	var replaces bool
	tryJoin := func(running *fill) bool {
		if t.class == solo {
			return false
		}
		replaces = running.closed.Load() && !running.published.Load()
		var err error
		w.body, err = running.addWaiter(t.result.Time)
		if errors.Is(err, body.ErrTooLate) {
			return false
		}
		running.users.Add(1)
		return true
	}
	startFill := func() *fill {
		f := t.newFill(key)
		f.replacement, t.handedOver = replaces, nil
		f.users.Add(1)
		w.body, _ = f.spool.NewReader(1) // the first cannot fail
		return f
	}
	for {
		// If there is no fill to join, Join calls startFill, and then run on a new goroutine.
		flight, started := t.engine.fills.Join(key+string(t.class), tryJoin, startFill, (*fill).run)
		w.fill, w.leader = flight.State(), started
		if started || !t.needsNewerFill(w.fill) { // which may match patterns, and so is outside the lock of the fills
			break
		}
		w.fill.closed.Store(true)
		w.leave()
	}

	switch {
	case w.body != nil:
		return wait
	case t.hasStandIn():
		return t.answerStored(vocab.Stale, vocab.IfError)
	}
	return t.refuse(http.StatusServiceUnavailable, vocab.Overloaded, "too many requests are waiting for this response")
}

// needsNewerFill reports whether f is too old for the request. Each purge would
// start another if nothing bounded that, so a replacement is joined until its header
// has come. Those that a purge has covered then go on together.
func (t *transaction) needsNewerFill(f *fill) bool {
	return f.ticket.Overtaken(&t.selector) || (!f.replacement || f.published.Load()) && f.purgedBefore(t.arrival)
}

// refreshInBackground makes sure that a fill is replacing the stored variant.
func (t *transaction) refreshInBackground() {
	key := strings.Clone(t.plan.Key)
	t.class = t.variantClass(t.vary)
	t.engine.fills.Join(key+string(t.class),
		func(running *fill) bool {
			return running.seen == t.stored || t.loaded && running.seen != nil && running.seen.Born == t.stored.Born && running.seen.Source == t.stored.Source
		},
		func() *fill {
			f := t.newFill(key)
			f.trial, f.background = false, true
			f.leaderless.Store(true)
			return f
		},
		(*fill).run)
}
