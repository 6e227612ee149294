package upstream

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Limit caps concurrent upstream requests. Those over the cap wait in a
// bounded queue. A nil Limit lets everything through.
type Limit struct {
	slots   chan struct{}
	queue   int64
	maxWait time.Duration
	waiting atomic.Int64
}

// NewLimit returns a cap of so many requests, with a queue of so many more that each wait
// for maxWait at most. It returns nil if requests is zero.
func NewLimit(requests, queue int, maxWait time.Duration) *Limit {
	if requests == 0 {
		return nil
	}
	return &Limit{slots: make(chan struct{}, requests), queue: int64(queue), maxWait: maxWait}
}

// Waiting is the length of the queue.
func (l *Limit) Waiting() int64 {
	if l == nil {
		return 0
	}
	return l.waiting.Load()
}

// acquire takes a slot for a request, unless that is unwanted by the time it gets one.
func (l *Limit) acquire(ctx context.Context, req *message.Request) error {
	if l == nil {
		return nil
	}
	select {
	case l.slots <- struct{}{}:
		return nil
	default:
	}
	defer l.waiting.Add(-1)
	if l.waiting.Add(1) > l.queue {
		return message.ErrOverloaded
	}
	select {
	case l.slots <- struct{}{}:
		if req.Wanted != nil && !req.Wanted() {
			<-l.slots
			return message.ErrUnwanted
		}
		return nil
	case <-time.After(l.maxWait):
		return message.ErrOverloaded
	case <-ctx.Done():
		return ctx.Err()
	}
}

// releaseAfter frees a slot when res is closed, or has waited too long for its reader.
func (l *Limit) releaseAfter(res *message.Response) {
	switch {
	case l == nil:
	case hasEnd(res):
		release := sync.OnceFunc(func() { <-l.slots })
		res.Body = &limitedBody{
			releasingBody: releasingBody{res.Body, release},
			timer:         time.AfterFunc(readerGrace, release), grace: readerGrace, lastRead: time.Now(),
		}
	default:
		<-l.slots
	}
}

// hasEnd reports whether res has a body whose end is worth waiting for, which a tunnel
// or an event stream has not.
func hasEnd(res *message.Response) bool {
	return res != nil && res.Body != nil && res.Header.MediaType() != "text/event-stream"
}

// releasingBody calls release when it is closed.
type releasingBody struct {
	message.Body
	release func()
}

func (b *releasingBody) Close() error {
	defer b.release()
	return b.Body.Close()
}

// readerGrace is how long in all a response may wait for its reader and keep its slot.
// Beyond that it is the client that is slow, and the upstream has nothing to do.
const readerGrace = 250 * time.Millisecond

// limitedBody also calls release once the time between its reads adds up to readerGrace.
type limitedBody struct {
	releasingBody
	timer    *time.Timer // runs between reads
	grace    time.Duration
	lastRead time.Time
}

func (b *limitedBody) Read(p []byte) (int, error) {
	if !b.timer.Stop() {
		return b.Body.Read(p)
	}
	b.grace -= time.Since(b.lastRead)
	n, err := b.Body.Read(p)
	b.lastRead = time.Now()
	b.timer.Reset(b.grace)
	return n, err
}

func (b *limitedBody) Close() error {
	b.timer.Stop()
	return b.releasingBody.Close()
}
