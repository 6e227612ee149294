package redis

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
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
	// maxAnswers bounds the answers to one claim that are not "wait".
	maxAnswers = 10
)

// slots are the Redis keys of a request. They share a hash tag made from a
// digest: a URL may hold braces, and secrets.
type slots struct{ base, vary, entry, note, lease string }

func (f *Fleet) slots(miss *fleet.Miss) slots {
	base := f.prefix + "{" + digest(miss.Key) + "}:"
	variant := digest(miss.Vary + miss.Selector.Variant(miss.Vary))
	return slots{base, base + "vary", base + "entry:" + variant, base + "note:" + strconv.Itoa(int(miss.Audience)), base + "lease:" + variant}
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:20])
}

// Claim implements fleet.Fleet. A marker means that fetches are not worth waiting
// for, and gives a lease that excludes nobody. The caller is on its own if Redis
// fails, or the wait outlasts a fetch.
func (f *Fleet) Claim(ctx context.Context, miss fleet.Miss) (*store.Object, fleet.Lease) {
	since := parseStamp(miss.Since.Token())
	seen := map[string]string{} // what has been turned down, by the script's answer
	deadline := time.Now().Add(f.self.FetchTimeout + f.self.Lease)
	for wait, answers := pollInterval, 0; f.usable() && ctx.Err() == nil && answers < maxAnswers && time.Now().Before(deadline); {
		keys, at := f.slots(&miss), since
		if !miss.Revalidates() { // then the purges during the wait do not touch it
			at = f.applied()
		}
		token := nonce() + " " + at.String()
		reply, err := f.run(claimScript, []string{keys.vary, keys.entry, keys.note, keys.lease},
			miss.Vary, seen["entry"], seen["note"], token, milliseconds(f.self.Lease), seen["wait"])
		if err != nil {
			f.tierFailed(keys.base, err)
			break
		}
		answers++
		switch kind, value := reply[0], reply[1]; kind {
		case "vary":
			miss.Vary = value
		case "lease":
			f.self.Misses.Add(1)
			return nil, f.hold(keys, token, at)
		case "wait":
			if f.outdated(value, miss.Key, since) {
				seen[kind] = value
				continue
			}
			fleet.Pause(f.self.Life, wait)
			wait, answers = min(2*wait, maxPoll), answers-1
		default:
			seen[kind] = value[:min(len(value), valueStart)]
			switch o := f.check(&miss, map[string]string{"entry": keys.entry, "note": keys.note}[kind], value); {
			case o == nil:
			case o.Kind == store.Marker:
				o.Release()
				return nil, f.hold(keys, "", at)
			case miss.Wanted(o):
				f.self.Hits.Add(1)
				return o, nil
			default:
				o.Release()
			}
		}
	}
	return nil, nil
}

// check returns the object in a value if it is whole, this request's variant and
// not purged. The caller must release it.
func (f *Fleet) check(miss *fleet.Miss, redisKey, value string) *store.Object {
	at, o, err := decodeValue(redisKey, []byte(value), miss.Key, f.self.Store.Memory())
	if err != nil {
		f.self.Errors.Add(1)
		return nil
	}
	f.awaitStamp(at)
	if !miss.Selector.Selects(o) || f.history.voids(at, o.Subject(), anyRecord) {
		o.Release()
		return nil
	}
	return o
}

// outdated reports whether a lease's fetch began before a purge of key that a request
// came after. A purge by tag is no reason to take over: it seldom covers the fetch,
// and the value is checked against it when it has come.
func (f *Fleet) outdated(token, key string, request stamp) bool {
	_, text, _ := strings.Cut(token, " ")
	began := parseStamp(text)
	f.awaitStamp(began)
	return f.history.voids(began, purge.ByKey(key), func(r *record) bool { return r.number <= request.number || r.own != nil })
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
	if f.self.Errors.Add(1); f.self.Life.Err() != nil || f.tierDown.Swap(true) {
		return
	}
	f.self.Log.Warn("cannot use the shared tier; fetching alone", "error", explain(err))
	f.self.Go(func() {
		for err != nil && f.backOff() {
			ctx, cancel := f.bounded()
			err = f.redis.Set(ctx, base+"probe", "", time.Second).Err()
			cancel()
		}
		if f.tierDown.Store(false); err == nil {
			f.self.Log.Info("the shared tier is back")
		}
	})
}

func milliseconds(d time.Duration) string { return strconv.FormatInt(max(d.Milliseconds(), 1), 10) }
