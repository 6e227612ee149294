package fleet

import (
	"context"
	"iter"
	"time"

	"github.com/larder-cache/larder/proxy/internal/store"
)

// Arbiter is one miss's way to whoever grants the lease for its key: Redis, or the peer that
// owns the key. It is all that a provider adds to Local.Claim.
type Arbiter interface {
	// Ask asks once for a response, or else a note, or else the lease. It never offers the
	// same value twice.
	Ask(ctx context.Context, q Question) Answer
	// Outdated reports whether a holder's fetch began before a purge of the key that the
	// request came after. A purge by tag is no reason to take over: it seldom covers the
	// fetch, and the value is checked against it when it has come.
	Outdated(Holder) bool
	// Await lets a holder's fetch go on for a while, now or within the next Ask.
	Await(Holder)
	// Grant returns the lease that the last Ask has asked for.
	Grant() Grant
	// Elsewhere yields the responses that are kept in other places than the one that Ask asks.
	Elsewhere(ctx context.Context) iter.Seq[Offer]
}

// Question is the part of a claim that changes from one try to the next.
type Question struct {
	Vary      string // as far as it is known
	Stamp     string // the token of the purge.Position from which the fetch would start
	TakesOver string // the ID of a lease that does not count
}

// Verdict is the kind of an Answer.
type Verdict uint8

// The verdicts.
const (
	Unavailable Verdict = iota // the fleet cannot be asked, so the caller is on its own
	Refused                    // the call has failed at once, and the next goes to another replica
	Busy                       // the arbiter has waited in vain for room to reply
	Unanswered                 // no reply has come in time, though the lease may have been granted
	Varies                     // the responses vary by other fields than the question said
	Offered                    // there is a response or a note
	Taken                      // another replica holds the lease
	Granted                    // this replica holds the lease
)

// Answer is an Arbiter's reply to a Question.
type Answer struct {
	Verdict Verdict
	Vary    string // with Varies
	Offer   Offer  // with Offered
	Holder  Holder // with Taken
}

// Offer is a response or a note that another replica has shared.
type Offer struct {
	// Object is nil if the value is damaged or has been purged. The receiver must release it.
	Object *store.Object
	// Stamp is the token of a position in which no purge has made the value void.
	Stamp string
}

// Holder names another replica's lease, and the position from before its fetch.
type Holder struct{ ID, Stamp string }

const (
	// maxAnswers bounds the answers to one claim, apart from those that say to wait.
	maxAnswers = 10
	// busyCost is how many answers a Busy counts as. It has taken a part of the timeout.
	busyCost = 3
)

// Claim is Fleet.Claim for every provider. A marker means that fetches are not worth waiting
// for, and gives a lease that excludes nobody. The caller is on its own if the wait outlasts a fetch.
func (l *Local) Claim(ctx context.Context, miss *Miss, arbiter Arbiter) (*store.Object, Lease) {
	q := Question{Vary: miss.Vary}
	deadline := time.Now().Add(l.FetchTimeout + l.Lease)
	for answers := 0; answers < maxAnswers && ctx.Err() == nil && time.Now().Before(deadline); {
		q.Stamp = l.stamp(miss)
		answer, cost := arbiter.Ask(ctx, q), 1
		switch answer.Verdict {
		case Unavailable:
			return nil, nil
		case Refused:
		case Busy:
			cost = busyCost
		case Unanswered:
			return nil, l.hold(arbiter.Grant(), q.Stamp)
		case Varies:
			q.Vary = answer.Vary
		case Offered:
			o := selected(miss, answer.Offer.Object)
			if o != nil && o.Kind == store.Marker {
				o.Release()
				return nil, l.newLease(arbiter.Grant(), q.Stamp)
			}
			if l.take(miss, o) {
				return o, nil
			}
		case Taken:
			if arbiter.Outdated(answer.Holder) {
				q.TakesOver = answer.Holder.ID
			} else {
				arbiter.Await(answer.Holder)
				cost = 0
			}
		case Granted:
			return l.copyOrFetch(ctx, miss, arbiter, l.hold(arbiter.Grant(), q.Stamp))
		}
		answers += cost
	}
	return nil, nil
}

// stamp returns the token of the position from which a fetch would start. The purges that have
// come during the claim matter only to a fetch that rests on a copy from before them.
func (l *Local) stamp(miss *Miss) string {
	if miss.Revalidates() {
		return miss.Since.Token()
	}
	return l.Purges.Position().Token()
}

// copyOrFetch follows the grant of a lease. A response that is kept elsewhere ends the lease,
// and becomes its result. Failing that, the caller gets the lease.
func (l *Local) copyOrFetch(ctx context.Context, miss *Miss, arbiter Arbiter, granted *lease) (*store.Object, Lease) {
	for offer := range arbiter.Elsewhere(ctx) {
		o := selected(miss, offer.Object)
		if l.take(miss, o) {
			granted.finish(Result{Object: o, TTL: o.Left(l.Now()), Stamp: offer.Stamp, Copied: true})
			return o, nil
		}
	}
	l.misses.Add(1)
	return nil, granted
}

// selected returns o if it is the request's variant. Otherwise it releases o, which may be nil.
func selected(miss *Miss, o *store.Object) *store.Object {
	if o != nil && !miss.Selector.Selects(o) {
		o.Release()
		return nil
	}
	return o
}

// take reports whether o ends the miss. Otherwise it releases o, which may be nil.
func (l *Local) take(miss *Miss, o *store.Object) bool {
	if o == nil || o.Kind == store.Marker || !miss.Wanted(o) {
		o.Release()
		return false
	}
	l.hits.Add(1)
	return true
}
