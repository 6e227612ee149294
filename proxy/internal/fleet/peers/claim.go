package peers

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

const (
	// maxAnswers bounds the answers to one claim that are not a wait.
	maxAnswers = 10
	// youth is how long after a member's arrival its keys may still be with their last owner.
	youth = 5 * time.Minute
)

// digest stands for a variant, whose fields the owner need not know.
func digest(vary, variant string) string {
	sum := sha256.Sum256([]byte(vary + variant))
	return string(sum[:20])
}

// claim is a miss on its way through the fleet.
type claim struct {
	*Fleet
	ctx     context.Context //nolint:containedctx // it lasts for one call of Claim
	miss    fleet.Miss
	request wire.Claim
	late    bool // a call has run into its timeout
}

// Claim implements fleet.Fleet. A marker means that fetches are not worth waiting for, and
// gives a lease that excludes nobody. An owner that refuses at once gives way to the next;
// after a timeout, or a wait that outlasts a fetch, the caller fetches for itself.
func (f *Fleet) Claim(ctx context.Context, miss fleet.Miss) (*store.Object, fleet.Lease) {
	c := f.newClaim(ctx, miss)
	deadline := time.Now().Add(f.self.FetchTimeout + f.self.Lease)
	for answers := 0; f.self.HasJoined() && ctx.Err() == nil && answers < maxAnswers && time.Now().Before(deadline); answers++ {
		owner, runnerUp, alone := f.roster.rank(miss.Key)
		if alone {
			break
		}
		if c.request.Stamp = miss.Since.Token(); !miss.Revalidates() { // then the purges during the wait do not touch it
			c.request.Stamp = f.self.Purges.Position().Token()
		}
		verdict, o := c.ask(owner)
		switch {
		case verdict == nil && (c.late || ctx.Err() != nil): // the lease may have been granted
			return nil, c.hold(owner)
		case verdict == nil:
		case o != nil && o.Kind == store.Marker:
			o.Release()
			c.request.ID = ""
			return nil, c.hold(owner)
		case o != nil:
			return o, nil
		case verdict.Outcome == wire.Granted:
			return c.fetchOrPeek(owner, runnerUp)
		case verdict.Outcome == wire.Taken && c.outdated(verdict.Holder.Stamp):
			c.request.TakesOver = verdict.Holder.ID
		case verdict.Outcome == wire.Taken:
			c.request.Awaits = verdict.Holder.ID
			answers--
		case verdict.Outcome == wire.Nothing: // the owner had no room to reply
			answers += maxAnswers / bulkTries
		}
	}
	return nil, nil
}

func (f *Fleet) newClaim(ctx context.Context, miss fleet.Miss) *claim {
	c := &claim{Fleet: f, ctx: ctx, miss: miss, request: wire.Claim{
		Lease: wire.Lease{Key: miss.Key, ID: rand.Text()[:12], Term: f.self.Lease}, Audience: uint8(miss.Audience),
	}}
	c.setVary(miss.Vary)
	now := f.self.Now()
	own, _ := f.store.Peek(miss.Key, miss.Selector, now)
	defer own.Release()
	if own != nil && !own.Fresh(own.Age(now)) {
		c.request.TurnedDown = []int64{own.Born}
	}
	return c
}

func (c *claim) setVary(vary string) {
	c.request.Vary, c.request.Variant = vary, digest(vary, c.miss.Selector.Variant(vary))
}

// ask returns a member's verdict, or nil, and with it any marker or object that ends the miss.
func (c *claim) ask(member *peer) (*wire.Verdict, *store.Object) {
	reply, err := c.call(c.ctx, member, &wire.Request{Claim: &c.request})
	if err != nil {
		c.late = errors.Is(err, context.DeadlineExceeded)
		return nil, nil
	}
	verdict := reply.Verdict
	if verdict.Outcome == wire.Varies {
		c.setVary(verdict.Vary)
	}
	if verdict.Outcome != wire.Offered {
		return verdict, nil
	}
	switch o := c.open(&verdict.Value, c.miss.Key); {
	case o == nil:
	case !c.miss.Selector.Selects(o):
		o.Release()
	case o.Kind == store.Marker:
		return verdict, o
	case c.miss.Wanted(o):
		c.self.Hits.Add(1)
		return verdict, o
	default:
		o.Release()
	}
	c.request.TurnedDown = append(c.request.TurnedDown, verdict.Value.Born)
	return verdict, nil
}

// fetchOrPeek follows the grant of a lease. If the owner is new, the one before it may have
// the response, which then ends the lease.
func (c *claim) fetchOrPeek(owner, runnerUp *peer) (*store.Object, fleet.Lease) {
	granted, arrived := c.hold(owner), c.started
	if owner != nil {
		arrived = owner.arrived
	}
	c.request.Peeks = true
	for tries := 0; runnerUp != nil && time.Since(arrived) < youth && tries < 2; tries++ {
		verdict, o := c.ask(runnerUp)
		if o != nil {
			granted.Stamp = verdict.Value.Stamp
			granted.Finish(o, o.Left(c.self.Now()), false)
			return o, nil
		}
		if verdict == nil || verdict.Outcome != wire.Varies {
			break
		}
	}
	c.self.Misses.Add(1)
	granted.replaces = c.request.TurnedDown
	return nil, granted
}

// open returns the object in a value if it is whole and not purged. The caller must release it.
func (f *Fleet) open(v *wire.Value, key string) *store.Object {
	stamp, err := ledger.ParsePosition(v.Stamp)
	var o *store.Object
	if err == nil {
		o, err = (&store.Decoder{Rest: v.Object}).Object(key, f.store.Memory())
	}
	if err != nil || o.Slices != nil || v.Note == (o.Kind == store.Good) {
		f.self.Errors.Add(1)
		o.Release()
		return nil
	}
	if since, listed := f.ledger.Since(stamp); !listed || o.Born < f.emptied.Load() || anyCovers(since, new(o.Subject())) {
		o.Release()
		return nil
	}
	return o
}

// outdated reports whether a lease's fetch began before a purge of the key that the request
// came after. A purge by tag is no reason to take over: it seldom covers the fetch, and the
// value is checked against it when it has come.
func (c *claim) outdated(stamp string) bool {
	began, _ := ledger.ParsePosition(stamp)
	request, _ := ledger.ParsePosition(c.miss.Since.Token())
	since, listed := c.ledger.Since(began)
	earlier := slices.DeleteFunc(since, func(r *ledger.Record) bool { return !r.Own && !request.Has(r.Mark) })
	return !listed || anyCovers(earlier, new(purge.ByKey(c.miss.Key)))
}
