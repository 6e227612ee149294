package rfc9111

import (
	"math"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Rejudge returns the freshness that a policy gives a response which was stored under
// another. born is when its age was zero, and stays so. If the policy would not have stored
// the response, or not as the same kind of entry, ok is false.
func Rejudge(res *message.Response, old Freshness, born time.Time, negative bool, p *Policy) (f Freshness, ok bool) {
	counted := time.Duration(max(old.Arrival, 0)) * time.Second
	received := born.Add(counted)
	fetch := Circumstances{Sent: received, Received: received, age: (time.Duration(old.Arrival) * time.Second).Abs()}
	if old.Arrival == -math.MaxInt16 { // The true age is too great to have been kept.
		fetch.age = maxDelta
	}
	v := Judge(res.Status, res.Header, fetch, p)
	if v.Refusal != vocab.None || v.Negative != negative {
		return old, false
	}
	f = v.Freshness
	f.Lifetime = max(v.Lifetime-v.Age+counted, 0)
	f.Audience, f.Arrival = old.Audience, old.Arrival
	switch {
	case old.Source == FromSoftPurge:
		f.Lifetime, f.Source = min(f.Lifetime, old.Lifetime), FromSoftPurge
	case !old.Shareable(): // A soft purge leaves no mark on it, so only the upstream may renew it.
		f.Lifetime, f.WhileRevalidate, f.Source = 0, 0, old.Source
	}
	return f, true
}
