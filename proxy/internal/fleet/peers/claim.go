package peers

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// youth is how long after a key has changed its owner the last owner is still asked for it.
const youth = 5 * time.Minute

// digest stands for a variant, whose fields the owner need not know.
func digest(vary, variant string) string {
	sum := sha256.Sum256([]byte(vary + variant))
	return string(sum[:20])
}

// claim implements fleet.Arbiter.
type claim struct {
	*Fleet
	miss    *fleet.Miss
	keys    keys
	request wire.Claim

	// These are as of the last Ask.
	owner, runnerUp *peer
	fallback        string // see roster.placement
}

// Claim implements fleet.Fleet. An owner that refuses at once gives way to the next. After a
// timeout the caller fetches for itself.
func (f *Fleet) Claim(ctx context.Context, miss fleet.Miss) (*store.Object, fleet.Lease) {
	return f.self.Claim(ctx, &miss, f.newClaim(&miss))
}

// newClaim turns down the stale copy that this replica has, so that the owner does not send it.
func (f *Fleet) newClaim(miss *fleet.Miss) *claim {
	c := &claim{Fleet: f, miss: miss, keys: keys{miss.Key, miss.FormerKey}, request: wire.Claim{
		Lease: wire.Lease{ID: rand.Text()[:12], Term: f.self.Lease}, Audience: uint8(miss.Audience),
	}}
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

// Ask implements fleet.Arbiter.
func (c *claim) Ask(ctx context.Context, q fleet.Question) fleet.Answer {
	key, fallback := c.roster.placement(c.keys)
	owner, runnerUp, alone := c.roster.rank(key)
	if alone || !c.self.HasJoined() {
		return fleet.Answer{Verdict: fleet.Unavailable}
	}
	c.owner, c.runnerUp, c.fallback = owner, runnerUp, fallback
	c.request.Stamp, c.request.TakesOver = q.Stamp, q.TakesOver
	c.setVary(q.Vary)
	return c.ask(ctx, owner)
}

// ask sends the request to a member.
func (c *claim) ask(ctx context.Context, member *peer) fleet.Answer {
	c.request.Key = c.keys.at(member)
	reply, err := c.call(ctx, member, &wire.Request{Claim: &c.request})
	switch {
	case err == nil:
	case errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil:
		return fleet.Answer{Verdict: fleet.Unanswered}
	default:
		return fleet.Answer{Verdict: fleet.Refused}
	}
	v := reply.Verdict
	switch v.Outcome {
	case wire.Offered:
		c.request.TurnedDown = append(c.request.TurnedDown, v.Value.Born)
		return fleet.Answer{Verdict: fleet.Offered, Offer: fleet.Offer{Object: c.open(&v.Value, c.miss.Key), Stamp: v.Value.Stamp}}
	case wire.Granted:
		return fleet.Answer{Verdict: fleet.Granted}
	case wire.Taken:
		return fleet.Answer{Verdict: fleet.Taken, Holder: fleet.Holder{ID: v.Holder.ID, Stamp: v.Holder.Stamp}}
	case wire.Varies:
		return fleet.Answer{Verdict: fleet.Varies, Vary: v.Vary}
	default:
		return fleet.Answer{Verdict: fleet.Busy}
	}
}

// Outdated implements fleet.Arbiter.
func (c *claim) Outdated(holder fleet.Holder) bool {
	began, _ := ledger.ParsePosition(holder.Stamp)
	request, _ := ledger.ParsePosition(c.miss.Since.Token())
	since, listed := c.ledger.Since(began)
	earlier := slices.DeleteFunc(since, func(r *ledger.Record) bool { return !r.Own && !request.Has(r.Mark) })
	return !listed || anyCovers(earlier, new(purge.ByKey(c.miss.Key)))
}

// Await implements fleet.Arbiter. The owner holds its next reply back until that lease ends.
func (c *claim) Await(holder fleet.Holder) { c.request.Awaits = holder.ID }

// Grant implements fleet.Arbiter.
func (c *claim) Grant() fleet.Grant {
	return &lease{claim: c, owner: c.owner, granted: c.request.Lease}
}

// Elsewhere implements fleet.Arbiter. It asks the key's earlier owners.
func (c *claim) Elsewhere(ctx context.Context) iter.Seq[fleet.Offer] {
	return func(yield func(fleet.Offer) bool) {
		c.request.Peeks = true
		for _, member := range c.earlierOwners() {
			answer := c.ask(ctx, member)
			if answer.Verdict == fleet.Varies {
				c.setVary(answer.Vary)
				answer = c.ask(ctx, member)
			}
			if answer.Verdict == fleet.Offered && !yield(answer.Offer) {
				return
			}
			if answer.Verdict == fleet.Unanswered { // A request waits for one timeout at most.
				return
			}
		}
	}
}

// earlierOwners returns the peers that may have the response because they owned it lately: the
// next in rank if the owner is new, and the owner of the fallback key if there is one.
func (c *claim) earlierOwners() (earlier []*peer) {
	arrived := c.started
	if c.owner != nil {
		arrived = c.owner.arrived
	}
	if time.Since(arrived) < youth {
		earlier = append(earlier, c.runnerUp)
	}
	if c.fallback != "" {
		other, _, _ := c.roster.rank(c.fallback)
		earlier = append(earlier, other)
	}
	return slices.DeleteFunc(slices.Compact(earlier), func(p *peer) bool { return p == nil || p == c.owner })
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
	since, listed := f.ledger.Since(stamp)
	if !listed || o.Born < f.emptied.Load() || anyCovers(since, new(o.Subject())) {
		o.Release()
		return nil
	}
	return o
}
