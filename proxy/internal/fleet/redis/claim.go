package redis

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

const (
	maxPoll = 50 * time.Millisecond
	// catchUpWait is how long a value from further on in the log waits for this
	// replica to get there.
	catchUpWait = 100 * time.Millisecond
)

// slots are the Redis keys of a request. They share a hash tag made from a
// digest: a URL may hold braces, and secrets.
type slots struct{ base, vary, entry, note, lease string }

func (f *Fleet) slots(key, vary string, miss *fleet.Miss) slots {
	base := f.prefix + "{" + digest(key) + "}:"
	variant := digest(vary + miss.Selector.Variant(vary))
	return slots{base, base + "vary", base + "entry:" + variant, base + "note:" + strconv.Itoa(int(miss.Audience)), base + "lease:" + variant}
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:20])
}

// claim implements fleet.Arbiter.
type claim struct {
	*Fleet
	miss *fleet.Miss

	seenEntry, seenNote string        // the starts of the values that have been offered
	poll                time.Duration // the next wait for another replica's fetch
	asked               lease         // by the last Ask
}

// Claim implements fleet.Fleet. The caller is on its own if Redis fails.
func (f *Fleet) Claim(ctx context.Context, miss fleet.Miss) (*store.Object, fleet.Lease) {
	return f.self.Claim(ctx, &miss, &claim{Fleet: f, miss: &miss, poll: pollInterval})
}

// Ask implements fleet.Arbiter.
func (c *claim) Ask(_ context.Context, q fleet.Question) fleet.Answer {
	if !c.usable() {
		return fleet.Answer{Verdict: fleet.Unavailable}
	}
	shared, fallback := c.sharedKeys(c.miss)
	keys := c.slots(shared, q.Vary, c.miss)
	token := nonce() + " " + parseStamp(q.Stamp).String()
	reply, fallbackEntry, err := c.runClaim(c.miss, fallback, []string{keys.vary, keys.entry, keys.note, keys.lease},
		q.Vary, c.seenEntry, c.seenNote, token, milliseconds(c.self.Lease), q.TakesOver)
	if err != nil {
		c.tierFailed(keys.base, err)
		return fleet.Answer{Verdict: fleet.Unavailable}
	}
	c.asked = lease{fleet: c.Fleet, keys: keys, token: token, fallbackEntry: fallbackEntry}
	kind, value := reply[0], reply[1]
	start := value[:min(len(value), valueStart)]
	switch kind {
	case "vary":
		return fleet.Answer{Verdict: fleet.Varies, Vary: value}
	case "entry":
		c.seenEntry = start
		return fleet.Answer{Verdict: fleet.Offered, Offer: c.open(keys.entry, value)}
	case "note":
		c.seenNote = start
		return fleet.Answer{Verdict: fleet.Offered, Offer: c.open(keys.note, value)}
	case "wait":
		_, began, _ := strings.Cut(value, " ")
		return fleet.Answer{Verdict: fleet.Taken, Holder: fleet.Holder{ID: value, Stamp: began}}
	default:
		return fleet.Answer{Verdict: fleet.Granted}
	}
}

// open returns the offer in a value. It has no object if the value is damaged or purged.
func (c *claim) open(redisKey, value string) fleet.Offer {
	at, o, err := decodeValue(redisKey, []byte(value), c.miss.Key, c.self.Store.Memory())
	if err != nil {
		c.self.Errors.Add(1)
		return fleet.Offer{}
	}
	c.awaitStamp(at)
	if c.history.voids(at, o.Subject(), anyRecord) {
		o.Release()
		return fleet.Offer{}
	}
	return fleet.Offer{Object: o, Stamp: at.String()}
}

// Outdated implements fleet.Arbiter.
func (c *claim) Outdated(holder fleet.Holder) bool {
	began, request := parseStamp(holder.Stamp), parseStamp(c.miss.Since.Token())
	c.awaitStamp(began)
	return c.history.voids(began, purge.ByKey(c.miss.Key), func(r *record) bool { return r.number <= request.number || r.own != nil })
}

// Await implements fleet.Arbiter. Redis does not tell when a lease ends, so the claim polls.
func (c *claim) Await(fleet.Holder) {
	fleet.Pause(c.self.Life, c.poll)
	c.poll = min(2*c.poll, maxPoll)
}

// Grant implements fleet.Arbiter.
func (c *claim) Grant() fleet.Grant { return c.asked }

// Elsewhere implements fleet.Arbiter. It reads the response under the fallback key.
func (c *claim) Elsewhere(context.Context) iter.Seq[fleet.Offer] {
	return func(yield func(fleet.Offer) bool) {
		value, found := c.readFallback(c.asked.fallbackEntry)
		if found {
			yield(c.open(c.asked.fallbackEntry, value))
		}
	}
}

// awaitStamp gives the follower time to reach a stamp from a replica that is a
// moment ahead.
func (f *Fleet) awaitStamp(ahead stamp) {
	for end := time.Now().Add(catchUpWait); time.Now().Before(end); fleet.Pause(f.self.Life, pollInterval) {
		if at := f.history.place(); ahead.epoch != at.epoch || ahead.number <= at.number {
			break
		}
	}
}

// tierFailed leaves the shared tier out of requests until a write to the same
// hash slot works, so that only the first of them wait for a timeout.
func (f *Fleet) tierFailed(base string, err error) {
	f.self.Errors.Add(1)
	if f.self.Life.Err() != nil || f.tierDown.Swap(true) {
		return
	}
	f.self.Log.Warn("cannot use the shared tier; fetching alone", "error", explain(err))
	f.self.Go(func() {
		for err != nil && f.backOff() {
			ctx, cancel := f.bounded()
			err = f.redis.Set(ctx, base+"probe", "", time.Second).Err()
			cancel()
		}
		f.tierDown.Store(false)
		if err == nil {
			f.self.Log.Info("the shared tier is back")
		}
	})
}

func milliseconds(d time.Duration) string { return strconv.FormatInt(max(d.Milliseconds(), 1), 10) }
