package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"strconv"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/larder-cache/larder/proxy/internal/fleet"
)

const (
	// heartbeat is the longest wait for the next record, after which the
	// connection and the replica's place are checked: a half-open one looks idle.
	heartbeat     = time.Second
	retryInterval = 250 * time.Millisecond
	pollInterval  = 2 * time.Millisecond
	readBatch     = 500
)

var errLostPlace = errors.New("the purge log does not go on from the last record read")

// follow applies the log's purges until the fleet is closed.
func (f *Fleet) follow(tried func()) {
	heard := f.limitDisconnection()
	lost := false
	for f.self.Life.Err() == nil {
		err := f.catchUp(lost)
		if err == nil {
			lost = false
			f.cutOff.Store(false)
			if !f.following.Load() {
				f.history.rejoin()
				f.following.Store(true)
				f.self.Log.Info("joined the fleet", "redis", f.label, "replica", f.self.Name)
			}
			heard()
			f.outbox.Wake()
			tried()
			err = f.listen()
		}
		if err == nil || f.self.Life.Err() != nil {
			continue
		}
		f.following.Store(false)
		if errors.Is(err, errLostPlace) && !lost {
			lost = true
			continue
		}
		f.self.Errors.Add(1)
		if !f.cutOff.Swap(true) {
			f.self.Log.Warn("cannot reach the fleet; serving alone", "redis", f.label, "error", explain(err))
		}
		tried()
		f.backOff()
	}
}

// limitDisconnection empties the local store each time that purges have gone
// unheard for the configured time. Calling heard starts that time anew.
func (f *Fleet) limitDisconnection() (heard func()) {
	limit := f.self.MaxDisconnect
	if limit < 0 {
		return func() {}
	}
	expired := time.NewTicker(limit)
	f.self.Go(func() {
		defer expired.Stop()
		for {
			select {
			case <-expired.C:
				if !f.following.Load() {
					f.self.Flush("cut off from the fleet for " + limit.String() + ", the maximum disconnection")
				}
			case <-f.self.Life.Done():
				return
			}
		}
	})
	return func() { expired.Reset(limit) }
}

func explain(err error) string {
	if strings.HasPrefix(err.Error(), "MOVED ") {
		return "the server is part of a cluster: use redis+cluster:// in a URL, or Cluster in Go"
	}
	return err.Error()
}

// catchUp checks the replica's place and reads to the end of the log. If the
// place is lost, it reads the log anew and empties the local store.
func (f *Fleet) catchUp(lost bool) error {
	at, asked := f.history.place(), time.Now()
	reply, err := f.sync(at)
	if err != nil {
		return err
	}
	end, server, added := parseStamp(reply[0]+" unknown"), reply[2], reply[3] == "1"
	age, _ := strconv.ParseInt(reply[1], 10, 64)
	upgraded, _ := strconv.Atoi(reply[4])
	count, _ := strconv.Atoi(reply[5])
	f.members.Store(f.members.Load().next(count, upgraded, reply[6:], added))
	if end.epoch != at.epoch {
		f.history.resendSince(epochStart(at.epoch, end.epoch, asked, time.Duration(age)*time.Microsecond))
		if server == "" {
			f.self.Log.Warn("Redis refuses INFO or reports no run_id, so a restart or failover that loses purges may go unnoticed; grant +info if it is missing")
		}
	}
	if lost || end.epoch != at.epoch {
		return f.startOver(end)
	}
	for f.history.place().number < end.number {
		if n, err := f.applyNext(-1); err != nil || n == 0 {
			return cmp.Or(err, errLostPlace)
		}
	}
	return nil
}

// sync runs syncScript. It names the scratch key only to a server that needs it, since
// a cluster that is moving a slot refuses a script if one of its keys is absent.
func (f *Fleet) sync(at stamp) ([]string, error) {
	keys := []string{f.logKey("log"), f.logKey("members"), f.logKey("upgraded")}
	if f.refusesTime {
		keys = append(keys, f.logKey("clock"))
	}
	reply, err := f.run(syncScript, keys,
		nonce(), strconv.FormatUint(at.epoch, 10), strconv.FormatUint(at.number, 10), at.nonce, f.self.Name, strconv.Itoa(int(fleet.MemberTTL.Seconds())))
	if err == nil && len(reply) == 0 && !f.refusesTime {
		f.refusesTime = true
		return f.sync(at)
	}
	return reply, err
}

// epochStart returns a time on this replica's clock that is no later than the start of
// an epoch. If the server's clock was behind the previous epoch, the new one was counted
// on from it, and its age means nothing. The result is then the zero time.
func epochStart(previous, epoch uint64, asked time.Time, age time.Duration) time.Time {
	const maxCounted = 1000 // Epochs that come from a clock are taken to be a millisecond apart at least.
	if counted := epoch > previous && epoch-previous < maxCounted; counted || age < 0 {
		return time.Time{}
	}
	return asked.Add(-age)
}

func (f *Fleet) startOver(end stamp) error {
	first := !f.self.HasJoined()
	f.following.Store(false)
	f.history.forget()
	if !first {
		f.self.Flush("purges may have been missed") // This cannot wait, since reading the log may fail.
	}
	var at stamp
	var awaited []*record
	for at.number < end.number {
		records, err := f.read(at, -1)
		if err != nil {
			return err
		}
		if len(records) == 0 {
			return errLostPlace
		}
		for _, r := range records {
			if at != (stamp{}) && !r.follows(at) {
				f.history.forget() // only what comes after a gap can be relied on
			}
			at = r.stamp
			markLogged(f.history.remember(r))
			if r.Confirm && time.Since(time.Unix(0, r.At)) < fleet.MemberTTL {
				awaited = append(awaited, r)
			}
		}
	}
	f.self.Flush("purges may have been missed")
	f.history.start(at)
	for _, r := range awaited {
		f.confirm(r.ID)
	}
	if first {
		f.self.MarkJoined()
	}
	return nil
}

// listen applies records as they come, for one heartbeat.
func (f *Fleet) listen() error {
	for end := time.Now().Add(heartbeat); time.Until(end) > time.Millisecond; {
		if _, err := f.applyNext(time.Until(end)); err != nil {
			return err
		}
	}
	return nil
}

// applyNext reads the records that follow, and starts to apply them.
func (f *Fleet) applyNext(block time.Duration) (int, error) {
	at := f.history.place()
	records, err := f.read(at, block)
	for _, r := range records {
		if !r.follows(at) {
			return 0, errLostPlace
		}
		f.apply(r)
		at = r.stamp
	}
	return len(records), err
}

// read returns the records after a position, waiting for up to block unless
// that is negative.
func (f *Fleet) read(after stamp, block time.Duration) (records []*record, err error) {
	// Redis looks at its blocked clients only ten times a second.
	ctx, cancel := context.WithTimeout(f.self.Life, max(block, 0)+f.self.Timeout+200*time.Millisecond)
	defer cancel()
	if block >= 0 {
		block = max(block, time.Millisecond) // zero would wait for ever
	}
	streams, err := f.redis.XRead(ctx, &goredis.XReadArgs{Streams: []string{f.logKey("log"), after.id()}, Count: readBatch, Block: block}).Result()
	if errors.Is(err, goredis.Nil) {
		return nil, nil
	}
	for _, stream := range streams {
		for _, message := range stream.Messages {
			field := func(name string) string { text, _ := message.Values[name].(string); return text }
			records = append(records, new(parseRecord(parseStamp(message.ID+" "+field("nonce")), field("previous"), field("body"))))
		}
	}
	return records, err
}

// confirm tells whoever waits for a purge that it has been applied here. If
// that fails, they name this replica as one that did not confirm.
func (f *Fleet) confirm(id string) {
	_, _ = f.run(confirmScript, []string{f.logKey("confirmed:" + id)}, f.self.Name)
}

func nonce() string { return rand.Text()[:12] }
