package fleet

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// MaxBody is the largest body that is shared. Larger values would stall Redis.
const MaxBody = 1 << 20

const (
	maxPoll = 50 * time.Millisecond
	// catchUpWait is how long a value from further on in the log waits for this
	// replica to get there.
	catchUpWait = 100 * time.Millisecond
	// maxAnswers bounds the answers to one claim that are not "wait".
	maxAnswers = 10
)

// Request is a local miss.
type Request struct {
	Key      string
	Vary     string // as far as is known here
	Asker    *store.Asker
	Audience rfc9111.Audience
	Stamp    Position // from before the fill looked at the store

	// Wanted is offered each valid response or note, and says whether it ends the miss.
	Wanted func(*store.Response) bool
	// Revalidates says whether a fetch would rest on a stored copy.
	Revalidates func() bool
}

// slots are the Redis keys of a request. They share a hash tag made from a
// digest: a URL may hold braces, and secrets.
type slots struct{ base, vary, entry, note, lease string }

func (f *Fleet) slots(req *Request) slots {
	base := f.prefix + "{" + digest(req.Key) + "}:"
	variant := digest(req.Vary + req.Asker.Variant(req.Vary))
	return slots{base, base + "vary", base + "entry:" + variant, base + "note:" + strconv.Itoa(int(req.Audience)), base + "lease:" + variant}
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:20])
}

// Claim returns what another replica has fetched, waiting while one is at it, or
// else the lease to fetch it. A marker means that fetches are not worth waiting
// for, and gives a lease that excludes nobody. If Redis fails, or the wait
// outlasts a fetch, both results are nil: the caller is on its own.
func (f *Fleet) Claim(ctx context.Context, req Request) (*store.Response, *Lease) {
	seen := map[string]string{} // what has been turned down, by the script's answer
	deadline := time.Now().Add(f.cfg.UpstreamTimeout.Duration + f.cfg.FleetLease.Duration)
	for wait, answers := pollInterval, 0; f.usable() && ctx.Err() == nil && answers < maxAnswers && time.Now().Before(deadline); {
		keys, stamp := f.slots(&req), req.Stamp
		if !req.Revalidates() { // then the purges during the wait do not touch it
			stamp = f.Position()
		}
		token := nonce() + " " + stamp.String()
		reply, err := f.run(claimScript, []string{keys.vary, keys.entry, keys.note, keys.lease},
			req.Vary, seen["entry"], seen["note"], token, milliseconds(f.cfg.FleetLease.Duration), seen["wait"])
		if err != nil {
			f.tierFailed(keys.base, err)
			break
		}
		answers++
		switch kind, value := reply[0], reply[1]; kind {
		case "vary":
			req.Vary = value
		case "lease":
			f.misses.Add(1)
			return nil, f.hold(keys, token, stamp)
		case "wait":
			if f.outdated(value, &req) {
				seen[kind] = value
				continue
			}
			f.pause(wait)
			wait, answers = min(2*wait, maxPoll), answers-1
		default:
			seen[kind] = value[:min(len(value), valueStart)]
			switch r := f.check(&req, map[string]string{"entry": keys.entry, "note": keys.note}[kind], value); {
			case r == nil:
			case r.Kind == store.Marker:
				return nil, f.hold(keys, "", stamp)
			case req.Wanted(r):
				f.hits.Add(1)
				return r, nil
			}
		}
	}
	return nil, nil
}

// check returns the response in a value if it is whole, this request's variant
// and not purged.
func (f *Fleet) check(req *Request, redisKey, value string) *store.Response {
	stamp, r, err := decodeValue(redisKey, []byte(value))
	if err != nil {
		f.errors.Add(1)
		return nil
	}
	if f.awaitPosition(stamp); !req.Asker.Selects(r) || f.Voided(stamp, req.Key, r) {
		return nil
	}
	return r
}

// outdated reports whether a lease's fetch began before a purge that the request
// came after. A later purge is no reason to take over: one by tag may cover any
// fetch, and seldom does.
func (f *Fleet) outdated(token string, req *Request) bool {
	_, text, _ := strings.Cut(token, " ")
	stamp := ParsePosition(text)
	f.awaitPosition(stamp)
	return f.voidedBy(stamp, req.Key, nil, func(r *record) bool { return r.number <= req.Stamp.number || r.own != nil })
}

// awaitPosition gives the follower time to reach a stamp from a replica that is
// a moment ahead.
func (f *Fleet) awaitPosition(stamp Position) {
	for end := time.Now().Add(catchUpWait); time.Now().Before(end); f.pause(pollInterval) {
		if at := f.Position(); stamp.epoch != at.epoch || stamp.number <= at.number {
			break
		}
	}
}

// tierFailed leaves the shared tier out of requests until a write to the same
// hash slot works, so that only the first of them wait for a timeout.
func (f *Fleet) tierFailed(base string, err error) {
	if f.errors.Add(1); f.life.Err() != nil || f.tierDown.Swap(true) {
		return
	}
	f.log.Warn().Str("error", explain(err)).Msg("cannot use the shared tier; fetching alone")
	go func() {
		for err != nil && f.backOff() {
			ctx, cancel := f.bounded()
			err = f.redis.Set(ctx, base+"probe", "", time.Second).Err()
			cancel()
		}
		if f.tierDown.Store(false); err == nil {
			f.log.Info().Msg("the shared tier is back")
		}
	}()
}

func milliseconds(d time.Duration) string { return strconv.FormatInt(max(d.Milliseconds(), 1), 10) }

// Lease is the right to store the result of one fetch.
type Lease struct {
	fleet *Fleet
	keys  slots
	token string // empty if it excludes nobody
	stamp Position
	done  chan struct{}
	ended atomic.Bool
}

func (f *Fleet) hold(keys slots, token string, stamp Position) *Lease {
	l := &Lease{fleet: f, keys: keys, token: token, stamp: stamp, done: make(chan struct{})}
	if token != "" {
		go l.renew()
	}
	return l
}

func (l *Lease) renew() {
	lease := l.fleet.cfg.FleetLease.Duration
	for {
		select {
		case <-time.After(lease / 3):
			// If this fails, another replica takes over and both fetch.
			_, _ = l.fleet.run(renewScript, []string{l.keys.lease}, l.token, milliseconds(lease))
		case <-l.done:
			return
		}
	}
}

// Finish gives the lease up, in the background. It shares r, a response or a
// note, for as long as ttl; r may be nil. If drop is set, the response that was
// shared before is out of date. A second call shares r if nobody holds the lease.
func (l *Lease) Finish(r *store.Response, ttl time.Duration, drop bool) {
	f, keys, token := l.fleet, l.keys, ""
	if !l.ended.Swap(true) {
		close(l.done)
		token = l.token
	}
	// Others may be waiting for a token, so it is worth a try even after a failure.
	if token == "" && !f.usable() || !f.writes.TryRLock() {
		return
	}
	go func() {
		defer f.writes.RUnlock()
		var kind, vary, dropping string
		var value []byte
		entry := keys.entry
		switch {
		case r == nil || ttl <= 0:
		case r.Kind == store.Good:
			entry = keys.base + "entry:" + digest(r.Vary+r.Variant)
			kind, vary, value = "entry", r.Vary, encodeValue(entry, l.stamp, r)
		default:
			kind, value = "note", encodeValue(keys.note, l.stamp, r)
		}
		if drop {
			dropping = "drop"
		}
		if _, err := f.run(finishScript, []string{keys.vary, keys.entry, keys.note, keys.lease, entry},
			token, kind, message.Borrow(value), milliseconds(ttl), vary, dropping); err != nil {
			f.tierFailed(keys.base, err)
		}
	}()
}
